from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from benchmarks.error_rates.scoring import score
from benchmarks.error_rates.studies import bayesian_glm
from countzoo.models import NBGLM
from countzoo.models.nb_glm.bayesian import fdr_without_doubtful_calls
from countzoo.results.error_rates import expected_false_share

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
GROUP = np.repeat(["a", "b"], 3)


@pytest.fixture(scope="module")
def two_groups(as_data):
    random = np.random.default_rng(0)
    effect = np.where(np.arange(96) % 3 == 0, random.normal(0, 1, 96), 0)
    mean = np.exp(random.uniform(1, 6, (96, 1)) + np.outer(effect, GROUP == "b"))
    dispersion = random.lognormal(-3, 0.7, (96, 1))
    return as_data(random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape)), group=GROUP)


@pytest.fixture(scope="module")
def sampled(two_groups):
    return cz.fit(NBGLM(design="~ group", min_total=1), two_groups, "nuts", num_samples=2000)


def quadrature(state, row, margin):
    """The posterior of one gene on a grid, from the model's equations and SciPy's densities."""
    counts, design, prior = state.genes.counts[row], state.genes.design, state.effect_prior
    spread = np.sqrt(state.dispersions.shrunk[row] + 1 / counts.mean())
    level = state.coef[row, 0] + np.linspace(-5, 5, 61)[:, None, None] * spread
    effect = np.linspace(*np.sort([0, state.coef[row, 1]]).clip(-6, 6) + np.array([-5, 5]) * spread, 801)[
        :, None
    ]
    normal = np.linspace(-4.5, 4.5, 25)
    dispersion = state.dispersion_median[row] * np.exp(state.dispersion_sd * normal)
    components = prior.weights[0] * stats.norm.pdf(effect, prior.centres[:, 1], prior.scales[0])
    log_density = (
        stats.norm.logpdf(level, 0, 20) + stats.norm.logpdf(normal) + np.log(components.sum(1, keepdims=True))
    )
    for count, log_size, (_, side) in zip(counts, state.genes.log_size, design, strict=True):
        mean = np.exp(log_size + level + side * effect)
        log_density = log_density + stats.nbinom.logpmf(count, 1 / dispersion, 1 / (1 + dispersion * mean))
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    marginal, log2_fc = mass.sum(axis=(0, 2)), effect[:, 0] / np.log(2)
    mean, mean_dispersion = marginal @ log2_fc, mass.sum(axis=(0, 1)) @ dispersion
    return {
        "log2_fc": mean,
        "se": np.sqrt(marginal @ (log2_fc - mean) ** 2),
        "null": marginal @ (components[:, 0] / components.sum(axis=1)),
        "prob_exceeds": marginal @ (np.abs(effect[:, 0]) > np.log(margin)),
        "dispersion": mean_dispersion,
        "dispersion_sd": np.sqrt(mass.sum(axis=(0, 1)) @ (dispersion - mean_dispersion) ** 2),
    }


def test_nuts_matches_quadrature(sampled):
    rows, with_margin = sampled.results(), sampled.results(min_fold_change=1.5)
    assert set(rows["status"]) == {"ok"}
    for row in range(12):
        exact, found = quadrature(sampled._data.state, row, 1.5), rows.iloc[row]
        error = 4 / np.sqrt(found["ess_bulk"])
        assert abs(found["log2_fc"] - exact["log2_fc"]) < error * exact["se"]
        # A spike and slab has a kurtosis of 10 or so, which makes its sd that much harder to estimate.
        assert found["se"] == pytest.approx(exact["se"], rel=2 * error)
        assert abs(found["dispersion"] - exact["dispersion"]) < error * exact["dispersion_sd"]
        assert abs(found["prob_null"] - exact["null"]) < error / 2
        assert abs(with_margin["prob_exceeds"][row] - exact["prob_exceeds"]) < error / 2


def test_svi_agrees_with_nuts(sampled, two_groups):
    exact, rows = sampled.results(), cz.fit(sampled.model, two_groups, "svi").results()
    assert (np.abs(rows["log2_fc"] - exact["log2_fc"]) < 0.25 * exact["se"]).mean() >= 0.95
    error = rows["prob_null"] - exact["prob_null"]
    assert abs(error.mean()) < 0.015
    assert error.abs().quantile(0.95) < 0.1


def test_summaries_follow_the_direction_and_match_arviz(sampled):
    rows, back = sampled.results(), sampled.results(("group", "a", "b"))
    np.testing.assert_allclose(back[["log2_fc", "lower"]], -rows[["log2_fc", "upper"]], atol=1e-9)
    np.testing.assert_allclose(back[["lfsr", "fdr"]], rows[["lfsr", "fdr"]], atol=1e-9)
    assert (rows["lfsr"] >= rows["prob_null"]).all()
    posterior = sampled.to_arviz().posterior
    coefficient = posterior["coef"].sel(coefficient="group[T.b]").mean(["chain", "draw"])
    np.testing.assert_allclose(coefficient / np.log(2), rows["log2_fc"], atol=1e-6)


@pytest.fixture(scope="module")
def approximated(three_groups):
    return cz.fit(NBGLM(design="~ group", size_factors="size"), three_groups[:, 100:700], "svi")


@pytest.mark.slow
def test_levels_that_are_alike_are_not_called_because_a_third_differs(approximated):
    assert (approximated.results(("group", "b", "a"))["fdr"] < 0.05).sum() <= 2
    for contrast in [("group", "c", "b"), {"across": "group"}]:
        called = approximated.results(contrast)["fdr"] < 0.05
        assert called[:100].mean() > 0.95
        assert called[100:].sum() / called.sum() < 0.1


@pytest.mark.slow
def test_a_summary_that_rests_on_a_few_proposals_is_withheld(approximated):
    posterior = approximated._data.posterior
    astray = posterior.draws["dispersion"].copy()
    astray[0] *= 1e6
    posterior = replace(posterior, draws=posterior.draws | {"dispersion": astray})
    rows = approximated.model.summarise(approximated._data.state, posterior).query("contrast == 'c vs a'")
    assert list(rows["status"][:2]) == ["not_converged", "ok"]
    assert rows["resampling_ess"].median() > 300


@pytest.mark.slow
def test_shrinkage_does_not_depend_on_the_reference_level(approximated, three_groups):
    data = three_groups[:, 100:700].copy()
    data.obs["group"] = data.obs["group"].astype("category").cat.reorder_categories(["c", "b", "a"])
    recoded = approximated.model.prepare(data, bayesian=True).effect_prior
    np.testing.assert_allclose(recoded.weights, approximated._data.state.effect_prior.weights, atol=1e-3)
    np.testing.assert_allclose(recoded.scales, approximated._data.state.effect_prior.scales, rtol=1e-3)
    np.testing.assert_allclose(recoded.shifts, approximated._data.state.effect_prior.shifts, atol=1e-3)
    assert recoded.shifts.any()
    shrunk = approximated.results(("group", "c", "b"))["log2_fc"][100:]
    raw = np.log2(data.X[6:].sum(axis=0) / data.X[3:6].sum(axis=0))[100:]
    assert shrunk.std() < raw.std() / 2


def test_the_dispersion_prior_is_recovered(three_groups):
    state = NBGLM(design="~ group", size_factors="size").prepare(three_groups, bayesian=True)
    assert np.median(state.dispersion_median) == pytest.approx(0.03, rel=0.1)
    assert state.dispersion_sd == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("backend", ["svi", "nuts"])
def test_spike_ins_are_not_called_when_all_other_genes_double(as_data, backend):
    random, truth = np.random.default_rng(0), np.repeat([0.0, 1.0], [30, 270])
    mean = np.exp(random.uniform(4, 7, (300, 1))) * 2 ** np.outer(truth, GROUP == "b")
    data = as_data(random.poisson(mean * random.gamma(50, 0.02, mean.shape)), group=GROUP, size=np.ones(6))
    fit = cz.fit(NBGLM(design="~ group", size_factors="size"), data, backend)
    rows = fit.results()
    called, scores = rows["fdr"] <= 0.05, score(rows, truth)
    assert called[:30].sum() <= 3
    assert rows["lfsr"][called].max() <= 1 / 3
    assert scores["Power"] > 0.95
    assert scores["Coverage of calls"] >= 0.9
    likeliest = fit.estimates()["effect_prior"].nlargest(1, "weight").iloc[0]
    assert likeliest["log2_shift"] == pytest.approx(1, abs=0.15)
    for row in (0, 30):
        exact = quadrature(fit._data.state, row, 1.5)
        assert abs(rows["log2_fc"][row] - exact["log2_fc"]) < 0.25 * exact["se"]
        assert rows["prob_null"][row] == pytest.approx(exact["null"], abs=0.05)


def test_real_genes_that_stay_while_most_double_are_not_called(shared):
    each = bayesian_glm.mostly_doubled(shared / "data", "yeast48", "test")
    model = NBGLM(design="~ group", contrast=bulk_rounds.CONTRAST, size_factors="size")
    scores = score(cz.fit(model, each.data, "svi").results(), each.truth)
    assert scores["FDP"] <= 0.05
    assert scores["Power"] > 0.7
    assert scores["Coverage of calls"] >= 0.9


def test_a_row_is_not_called_on_the_strength_of_the_others():
    # After the sure rows: unchanged, without evidence of its own, of an uncertain sign, and not tested.
    null = np.r_[np.zeros(300), 0.99, 0.03, 0.001, np.nan]
    lfsr = np.r_[null[:-2], 0.45, np.nan]
    table = pd.DataFrame({"prob_null": null, "lfsr": lfsr, "fdr": expected_false_share(null)})
    assert table["fdr"].max() < 0.05
    fdr = fdr_without_doubtful_calls(table)
    assert list(fdr[299:] <= 0.3) == [True, False, False, False, False]
    assert np.isnan(fdr.iloc[-1])
