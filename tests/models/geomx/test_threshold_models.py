"""The threshold models on simulated data: brute force, invariance, recovery and calibration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import countzoo as cz
from countzoo.engine.runtime import double_precision
from countzoo.errors import recorded_warnings
from countzoo.models import Threshold, ThresholdDE, ThresholdNorm
from countzoo.models.geomx.threshold.declaration import PoissonPlusNB

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
CONTRAST = ("region", "tubule", "glomerulus")
GIVEN = {"signal_size_factors": "true_signal_size"}


@pytest.fixture(scope="module")
def simulation():
    return Threshold.simulate(0, 2000, 16)


@pytest.fixture(scope="module")
def sizes(simulation):
    return cz.fit(Threshold(high_genes=200), simulation.data)


@pytest.fixture(scope="module")
def effects(simulation):
    model = ThresholdDE(design="~ slide + region", contrast=CONTRAST, two_step_prior=True, **GIVEN)
    return cz.fit(model, simulation.data)


@pytest.fixture(scope="module")
def moderated(simulation):
    return cz.fit(ThresholdDE(design="~ slide + region", contrast=CONTRAST, **GIVEN), simulation.data)


def few(simulation, number):
    var = simulation.data.var
    return simulation.data[:, var["negative"] | var["target"].isin(simulation.truth.index[:number])].copy()


def test_size_factors_are_recovered_within_their_errors(simulation, sizes):
    rois = sizes.estimates()["rois"]
    misses = np.log(rois["signal_size"] / simulation.data.obs["true_signal_size"])
    # Slide and region effects do not quite average out over 200 genes, and the errors leave that out.
    assert misses.abs().max() < 0.12
    assert np.log(rois["background_size"] / simulation.data.obs["true_signal_size"]).abs().max() > 0.4
    assert rois["log_signal_size_se"].between(0.01, 0.06).all()
    assert sizes.results()["status"].value_counts().to_dict() == {"filtered": 1800, "ok": 200}


def test_size_factors_are_a_stationary_point_of_the_likelihood(sizes):
    signal, rows = sizes._data.state.signal, sizes.results().query("status == 'ok'")
    counts, alpha0 = signal.targets.counts[signal.high], signal.targets.size_factors
    level, size = rows["level"].to_numpy(), 1 / rows[["dispersion"]].to_numpy().clip(1e-7)

    def log_likelihood(change):
        alpha = special.softmax(np.log(signal.size_factors.values) + change[:-1])
        threshold = rows["threshold"].to_numpy() * np.exp(change[-1])
        mean = np.outer(np.maximum(level - threshold, 0), alpha) + np.outer(
            np.minimum(level, threshold), alpha0
        )
        return stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    slopes = [(log_likelihood(step) - log_likelihood(-step)) / 2e-3 for step in 1e-3 * np.eye(17)]
    assert np.abs(slopes[:-1] * signal.size_factors.errors).max() < 0.01
    assert slopes[-1] == pytest.approx(
        np.log(signal.size_factors.threshold_ratio), abs=0.1
    )  # Its prior's pull.


def test_the_high_genes_do_not_depend_on_order_or_seed(simulation, sizes):
    random = np.random.default_rng(1)
    data = simulation.data[random.permutation(16), random.permutation(simulation.data.n_vars)].copy()
    other = cz.fit(sizes.model, data, seed=5)
    chosen = [set(fit.results().query("status == 'ok'")["feature"]) for fit in (sizes, other)]
    assert chosen[0] == chosen[1]
    ours = sizes.estimates()["rois"]
    pd.testing.assert_frame_equal(other.estimates()["rois"].loc[ours.index], ours, rtol=1e-4)


def test_the_convolution_is_the_sum_of_its_parts():
    counts = np.arange(400.0)
    with double_precision():
        found = np.exp(
            PoissonPlusNB(np.array(12.0), np.log(np.array(30.0)), np.array(0.2), 64).log_prob(counts)
        )
    exact = np.convolve(stats.poisson.pmf(counts, 12), stats.nbinom.pmf(counts, 5, 5 / 35))[:400]
    np.testing.assert_allclose(found, exact, rtol=1e-9)


@pytest.mark.long
def test_the_convolution_agrees_with_the_threshold_form(simulation, sizes):
    exact = cz.fit(Threshold(high_genes=200, form="convolution"), simulation.data)
    np.testing.assert_allclose(*(fit.estimates()["rois"]["signal_size"] for fit in (exact, sizes)), rtol=0.05)
    # The data were made as a convolution.
    assert exact.results()["log_likelihood"].sum() > sizes.results()["log_likelihood"].sum()


def test_an_roi_without_signal_is_left_out_and_the_rest_keep_their_background(simulation):
    data = simulation.data.copy()
    data.X[3] = np.random.default_rng(0).poisson(0.5, data.n_vars)
    with pytest.warns(cz.CountzooWarning, match="too little signal.*roi004"):
        signal = Threshold().measure(data), ThresholdDE(design="~ 1", **GIVEN).measure_signal(data)
    before, after = signal[0], signal[1].targets
    assert list(after.dropped.query("kind == 'roi'")["id"]) == ["roi004"]
    assert after.size_factors.sum() == pytest.approx(1)
    expected = [np.outer(targets.background, targets.size_factors) for targets in (before, after)]
    np.testing.assert_allclose(expected[1], np.delete(expected[0], 3, axis=1))


def test_fixed_effects_minimise_the_objective(simulation, effects):
    tables, targets = effects.estimates(), effects._data.state.signal.targets
    obs, rois = simulation.data.obs, tables["rois"]
    design = np.column_stack(
        [np.ones(16), pd.get_dummies(obs["slide"], drop_first=True), obs["region"] == "tubule"]
    ).astype(float)
    several = np.flatnonzero((targets.probes > 1) & (tables["parameters"]["dispersion"] > 0.01))
    wide = effects._data.state.wide_share == 1
    for row in [*several[~wide[several]][:3], wide.argmax()]:

        def objective(x, widening, row=row):
            coef, size, own = x[:-2], np.exp(-x[-2]), 1 + x[-1] / 100
            mean = targets.background[row] * (
                rois["signal_size"] * 2 ** (design @ coef) + own * rois["background_size"]
            )
            fit = stats.nbinom.logpmf(targets.counts[row], size, size / (size + mean)).sum()
            of_mean = (design.mean(axis=0) @ coef / 5) ** 2 / 2
            of_contrasts = coef @ tables["precision"].to_numpy() @ coef / 2 - of_mean
            share = 0.9 if widening == 1 else 0.1
            prior = np.log(share / widening**4) - of_contrasts / widening**2 - of_mean
            return x[-1] ** 2 / 2 - prior - fit

        modes = [optimize.minimize(objective, [1, 0, 0, 0, 0, -3, 0], (widening,)) for widening in (1, 5)]
        best = min(modes, key=lambda mode: mode.fun)
        assert (best is modes[1]) == wide[row]
        # Numerical gradients stall where the dispersion goes to zero.
        best = optimize.minimize(objective, best.x, (5 if wide[row] else 1,), "Nelder-Mead", tol=1e-6)
        np.testing.assert_allclose(tables["parameters"].iloc[row, :5], best.x[:5], atol=1e-3)
        assert effects.results()["log2_fc"][row] == pytest.approx(best.x[4], abs=1e-3)


def test_the_first_fits_are_the_modes_of_the_declaration(effects, normalised):
    for fit in (effects, normalised[0]):
        mode = fit._data.posterior.mode
        for site, start in fit._data.state.start.items():
            assert (
                np.abs(start - mode.values[site]) < 0.01 * np.linalg.norm(mode.roots[site], axis=-1)
            ).all()


@pytest.mark.parametrize("fit", ["effects", "moderated"])
def test_effects_are_recovered_and_nulls_are_calibrated(simulation, fit, request):
    rows, truth = request.getfixturevalue(fit).results().set_index("feature"), simulation.truth
    assert set(rows["status"]) == {"ok"}
    strong = truth["log2_expression"] > 1
    changed = strong & (truth["log2_fc"] != 0)
    assert np.polyfit(truth["log2_fc"][changed], rows["log2_fc"][changed], 1)[0] == pytest.approx(1, abs=0.15)
    assert 0.025 < (rows["p_value"][strong & ~changed] < 0.05).mean() < 0.075


def test_a_marker_is_found_or_flagged_however_noisy(simulation, effects):
    data, obs, random = simulation.data.copy(), simulation.data.obs, np.random.default_rng(0)
    markers = simulation.truth.query("probes == 1").index[:12]
    signal = obs["true_signal_size"] * np.where(obs["region"] == "tubule", 2**9, 2)
    for marker, dispersion in zip(markers, np.geomspace(0.01, 2, 12), strict=True):
        mean = 160 * (obs["true_background_size"] + signal * random.gamma(1 / dispersion, dispersion, 16))
        data.X[:, (data.var["target"] == marker).argmax()] = random.poisson(mean)

    hidden = []
    for options in ({}, {"prior_strength": 1000}, {"two_step_prior": None}):
        with recorded_warnings() as warnings:
            rows = cz.fit(ThresholdDE(**dict(effects.model) | options), data).results().set_index("feature")
        marked, unchanged = (
            rows.loc[markers],
            rows[simulation.truth["log2_fc"] == 0].drop(markers, errors="ignore"),
        )
        hidden.append(marked["log2_fc"] < 4)
        assert marked["overshrunk"][hidden[-1]].all()
        assert any("reject the effect" in text for text in warnings) == rows["overshrunk"].any()
        assert marked["unshrunk_log2_fc"].median() == pytest.approx(8, abs=0.5)
        assert unchanged["overshrunk"].mean() < 0.01
    assert not hidden[0][:8].any() and hidden[1].all() and not hidden[2].any()


def test_a_level_that_loses_all_its_rois_is_named(simulation):
    data = few(simulation, 100)
    data.X[(data.obs["slide"] == "slide4").to_numpy()] = 1
    names = ["Intercept", "slide[T.slide2]", "slide[T.slide3]"]
    options = {"design": "~ slide", "precision": pd.DataFrame(np.eye(3), names, names), **GIVEN}
    with pytest.warns(cz.CountzooWarning, match="Every ROI with 'slide = slide4'"):
        ThresholdDE(**options).prepare(data, bayesian=False)
    with pytest.raises(cz.InputError, match="Every ROI with 'slide = slide4'"):
        ThresholdDE(contrast=("slide", "slide4", "slide1"), **options).prepare(data, bayesian=False)


def test_options_that_a_given_precision_replaces_are_announced(simulation, effects):
    options = {"precision": effects.estimates()["precision"], "prior_strength": 0.5}
    with pytest.warns(cz.CountzooWarning, match="'prior_strength' had no effect"):
        ThresholdDE(**dict(effects.model) | options).prepare(simulation.data, bayesian=False)


def test_an_option_of_the_two_step_prior_asks_for_it(simulation, effects):
    model = ThresholdDE(**dict(effects.model) | {"two_step_prior": None, "heavy_tails": True})
    pd.testing.assert_frame_equal(cz.fit(model, simulation.data).results(), effects.results())
    with pytest.raises(cz.InputError, match="two_step_prior is false"):
        ThresholdDE(design="~ region", two_step_prior=False, prior_strength=0.5)


def test_a_row_without_a_test_is_not_ok(effects):
    posterior, roots = effects._data.posterior, effects._data.posterior.mode.roots["coef"].copy()
    roots[0] = 0
    singular = replace(posterior, mode=replace(posterior.mode, roots={"coef": roots}))
    assert list(effects.model.summarise(effects._data.state, singular)["status"][:2]) == [
        "not_converged",
        "ok",
    ]


def test_given_size_factors_have_no_standard_error(simulation):
    state = Threshold(high_genes=200, **GIVEN).prepare(simulation.data, bayesian=False)
    assert state.signal.tables()["rois"]["log_signal_size_se"].isna().all()


@pytest.mark.parametrize("fit", ["effects", "moderated"])
def test_the_coding_of_the_design_does_not_matter(simulation, fit, request):
    effects, data = request.getfixturevalue(fit), simulation.data.copy()
    data.obs["slide"] = pd.Categorical(data.obs["slide"], ["slide3", "slide1", "slide4", "slide2"])
    recoded = cz.fit(ThresholdDE(**dict(effects.model) | {"design": "~ 0 + region + slide"}), data)
    for contrast in (CONTRAST, ("slide", "slide2", "slide4"), {"across": "slide"}):
        ours, theirs = (fit.results(contrast)[["log2_fc", "se", "p_value"]] for fit in (effects, recoded))
        np.testing.assert_allclose(theirs, ours, atol=1e-4)


def test_a_joint_test_is_the_quadratic_form_in_the_contrasts(effects):
    mode, columns = effects._data.posterior.mode, effects._data.state.design.terms["slide"]
    coef, root = mode.values["coef"][0, columns], mode.roots["coef"][0, columns]
    statistic = coef @ np.linalg.inv(root @ root.T) @ coef
    assert effects.results({"across": "slide"})["p_value"][0] == pytest.approx(
        stats.f.sf(statistic * 11 / 16 / 3, 3, 11)
    )


@pytest.mark.slow
def test_bayesian_backends_agree_with_each_other_and_with_the_mode(simulation, effects):
    model = ThresholdDE(
        **dict(effects.model) | {"precision": effects.estimates()["precision"], "heavy_tails": True}
    )
    sampled, guided = (cz.fit(model, few(simulation, 16), backend).results() for backend in ("nuts", "svi"))
    assert set(sampled["status"]) == {"ok"}
    assert (np.abs(guided["log2_fc"] - sampled["log2_fc"]) < 0.25 * sampled["se"]).all()
    assert np.median(np.abs(effects.results()["log2_fc"][:16] - sampled["log2_fc"]) / sampled["se"]) < 0.25
    assert sampled["fdr"].between(0, 1).all()


@pytest.fixture(scope="module")
def normalised(simulation):
    """Slides of unequal size; the first has four times the others' signal and background."""
    data = few(simulation, 600)[1:].copy()
    deep = (data.obs["slide"] == "slide1").to_numpy()
    data.X = np.random.default_rng(0).binomial(data.X, np.where(deep, 1, 0.25)[:, None])
    data.obs["true_signal_size"] *= np.where(deep, 1, 0.25)
    return cz.fit(ThresholdNorm(**GIVEN, min_signal="none"), data), data


def test_normalisation_by_slide_leaves_no_offset(simulation, normalised):
    fit, data = normalised
    layer = fit.to_anndata().to_df("log2_expression")
    np.testing.assert_array_equal(layer.T, fit.results()[data.obs_names])
    # The logarithm of a small count is biased, so weak genes would show the depth of a slide.
    truth = simulation.truth[:600].query("log2_expression > 3 and log2_fc == 0")
    by_slide = (layer[truth.index] - truth["log2_expression"]).mean(axis=1).groupby(data.obs["slide"]).mean()
    assert np.ptp(by_slide) < 0.15
    assert np.corrcoef(layer[truth.index].mean(), truth["log2_expression"])[0, 1] > 0.95


def test_normalisation_minimises_the_objective_with_empty_places(normalised):
    fit, _ = normalised
    targets, tables = fit._data.state.signal.targets, fit.estimates()
    rois, precision = tables["rois"][:3], tables["precision"].to_numpy()[:3, :3]
    assert set(rois["group"]) == {"slide1"}

    def objective(x):
        mean = targets.background[0] * (
            rois["signal_size"] * 2 ** x[:3] + (1 + x[3] / 100) * rois["background_size"]
        )
        return (
            x[:3] @ precision @ x[:3] / 2
            + x[3] ** 2 / 2
            - stats.poisson.logpmf(targets.counts[0, :3], mean).sum()
        )

    np.testing.assert_allclose(
        fit.results().loc[0, rois.index].astype(float),
        optimize.minimize(objective, np.ones(4)).x[:3],
        atol=1e-3,
    )
    draws = fit.to_arviz("gene00001:slide1").posterior["expression"].squeeze()
    np.testing.assert_allclose(draws.std("draw")[:3], tables["se"].iloc[0, :3], rtol=0.1)
    assert draws[:, 3].isnull().all()


def test_fits_are_stored_whole(sizes, effects, moderated, normalised, tmp_path):
    for fit in (sizes, effects, moderated, normalised[0]):
        fit.save(tmp_path / "fit", overwrite=True)
        loaded = cz.load(tmp_path / "fit")
        pd.testing.assert_frame_equal(loaded.results(), fit.results())
        for name, table in fit.estimates().items():
            pd.testing.assert_frame_equal(loaded.estimates()[name], table)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Threshold(high_genes=["gene00001", "gene0002"]), "'gene0002'.*Did you mean"),
        (Threshold(high_genes=3), "Only 3 targets"),
        (Threshold(min_signal=1e6), "lower min_signal"),
        (ThresholdNorm(by="slides", **GIVEN), "Did you mean 'slide'"),
        (ThresholdDE(design="~ roi", **GIVEN), "without replicates"),
        (
            ThresholdDE(design="~ region", precision=pd.DataFrame([[1]], ["a"], ["a"]), **GIVEN),
            r"'region\[T.tubule\]'",
        ),
    ],
)
def test_bad_options_say_what_to_do(simulation, model, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(model, simulation.data)
