"""The threshold models against GeoDiff's answers on 16 kidney ROIs. Objectives are evaluated with SciPy.

The background level is given, because the package averages in a negative probe that has no counts at all.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
NAMES = {"intercept": "Intercept", "regiontubule": "region[T.tubule]"}


@pytest.fixture(scope="module")
def reference(shared):
    return lambda name: pd.read_csv(shared / "reference/geodiff" / name, index_col=0)


@pytest.fixture(scope="module")
def kidney(shared, reference):
    folder = shared / "data/geomx_kidney"
    data = cz.read(folder / "counts.csv.gz", samples=folder / "samples.csv", features=folder / "probes.csv")
    return data[reference("rois.csv").index].copy()


@pytest.fixture(scope="module")
def known(kidney, reference):
    """Counts by target, and the background's expected count in each ROI."""
    counts = kidney.to_df().T.set_axis(kidney.var["target"])
    return counts, counts.loc["NegProbe-WTX"].mean().to_numpy()


def only(kidney, targets):
    return kidney[:, kidney.var["target"].isin([*targets, "NegProbe-WTX"])].copy()


def nb_log_likelihood(counts, mean, dispersion):
    # SciPy's density loses its digits at smaller dispersions, where the likelihood is level anyway.
    dispersion = np.maximum(np.asarray(dispersion), 1e-8)[:, None]
    return stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean)).sum(axis=1)


@pytest.mark.parametrize(("stem", "threshold"), [("nbth", "estimate"), ("nbth_fixed", "background")])
@pytest.mark.slow
def test_size_factors_reach_a_higher_likelihood(kidney, known, reference, stem, threshold):
    (counts, background), theirs = known, reference(f"{stem}_genes.csv.gz")
    fit = cz.fit(
        cz.models.Threshold(
            high_genes=list(theirs.index), threshold=threshold, background_level=background.sum()
        ),
        kidney,
    )
    ours, rois = fit.results().set_index("feature").loc[theirs.index], fit.estimates()["rois"]
    assert set(ours["status"]) == {"ok"}

    def log_likelihood(level, dispersion, alpha, t):
        mean = np.outer(np.maximum(level - t, 0), alpha) + np.outer(
            np.minimum(level, t), background / background.sum()
        )
        return nb_log_likelihood(counts.loc[theirs.index], mean, dispersion).sum()

    their_t = reference("scalars.csv").loc[f"{stem}_threshold", "value"]
    reached = log_likelihood(
        ours["level"], ours["dispersion"], rois["signal_size"], ours["threshold"].iloc[0]
    )
    assert reached >= log_likelihood(
        theirs["gamma"], 1 / theirs["r"], reference(f"{stem}_rois.csv")["alpha"], their_t
    )
    assert ours["log_likelihood"].sum() == pytest.approx(reached, abs=0.05)
    ranges = rois[["q75_range", "q80_range", "q90_range", "q95_range"]]
    np.testing.assert_allclose(
        ranges, reference("quantile_range.csv")[["q75", "q80", "q90", "q95"]], atol=1e-6
    )


def test_fixed_effects_at_the_same_size_factors_and_precision(kidney, known, reference):
    (counts, background), theirs = known, reference("de_scaled_genes.csv.gz")
    precision = reference("de_scaled_precision.csv").rename(index=NAMES, columns=NAMES)
    data = only(kidney, theirs.index)
    data.obs["alpha"] = alpha = reference("de_scaled_rois.csv")["alpha_pass2"]
    fit = cz.fit(
        cz.models.ThresholdDE(
            design="~ region",
            signal_size_factors="alpha",
            precision=precision,
            background_level=background.sum(),
        ),
        data,
    )
    ours = fit.estimates()["parameters"].loc[theirs.index]
    coef = ours[list(NAMES.values())].to_numpy()
    np.testing.assert_allclose(coef, theirs[list(NAMES)], atol=0.02, rtol=0)

    design = np.column_stack([np.ones(16), data.obs["region"] == "tubule"])
    mean = background.sum() * alpha.to_numpy() * 2 ** (coef @ design.T) + np.outer(
        ours["background"], background
    )
    penalty = (coef @ precision.to_numpy() * coef).sum(axis=1) / 2 + 1e4 * (ours["background"] - 1) ** 2 / 2
    objective = penalty - nb_log_likelihood(counts.loc[theirs.index], mean, ours["dispersion"])
    assert (objective - theirs["objective"]).max() <= 1e-3


def test_the_learnt_precision_is_near_the_packages(kidney, known, reference):
    """Ours is taken about zero, where the prior is centred, and leaves out more runaway fits."""
    first = reference("de_scaled_pass1.csv.gz")
    data = only(kidney, first.index)
    data.obs["alpha"] = reference("de_scaled_rois.csv")["alpha_pass1"]
    model = cz.models.ThresholdDE(
        design="~ region",
        signal_size_factors="alpha",
        high_genes=list(first.index),
        two_step_prior=True,
        background_level=known[1].sum(),
    )
    effects = first["regiontubule"][first["regiontubule"].abs() < 10]
    expected = np.outer([1, 0.5], [1, 0.5]) / 25 + np.diag([0, 1 / (effects**2).mean()])
    np.testing.assert_allclose(cz.fit(model, data).estimates()["precision"], expected, rtol=0.02)


def test_normalisation_at_the_same_size_factors_and_precision(kidney, known, reference):
    (counts, background), theirs, precision = (
        known,
        reference("norm_genes.csv.gz"),
        reference("norm_precision.csv"),
    )
    data = only(kidney, theirs.index)
    data.obs["alpha"] = alpha = reference("norm_rois.csv")["alpha_pass2"]
    fit = cz.fit(
        cz.models.ThresholdNorm(
            by="none", signal_size_factors="alpha", precision=precision, background_level=background.sum()
        ),
        data,
    )

    def objective(expression, own_background):
        mean = background.sum() * alpha.to_numpy() * 2**expression + np.outer(own_background, background)
        penalty = (expression @ precision.to_numpy() * expression).sum(axis=1) / 2 + 1e4 * (
            own_background - 1
        ) ** 2 / 2
        return penalty - stats.poisson.logpmf(counts.loc[theirs.index], mean).sum(axis=1)

    ours = fit.results().set_index("feature").loc[theirs.index, data.obs_names].to_numpy()
    # The package's own background for each target can only raise our objective.
    gap = objective(ours, theirs["threshold"].to_numpy()) - objective(
        theirs[data.obs_names].to_numpy(), theirs["threshold"].to_numpy()
    )
    assert gap.max() <= 1e-4
