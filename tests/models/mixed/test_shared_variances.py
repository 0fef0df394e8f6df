"""The prior that genes share, the test under it, and its error rate."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countzoo as cz
from benchmarks.error_rates import kidney
from benchmarks.error_rates.scoring import score
from benchmarks.error_rates.studies import repeated_measures
from tests.models.mixed.studies import model, study

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

CENTRE, ROOT = np.log([0.2, 0.1]), np.array([[0.3, 0], [0.3, 0.5]])
"""Of the logs of the sds within and between slides, in natural logs."""


def null_genes(genes, mean):
    cv, sd = np.exp(stats.multivariate_t(CENTRE, ROOT @ ROOT.T, df=10, seed=1).rvs(genes)).T
    return study(genes, variance=(sd / np.log(2)) ** 2, size=1 / cv**2, mean=mean)


@pytest.fixture(scope="module")
def fit():
    return cz.fit(model(), null_genes(3000, np.geomspace(30, 3000, 3000)))


def test_the_prior_is_recovered(fit):
    prior = fit._data.state.study.variance_prior
    np.testing.assert_allclose(prior.centre.mean(axis=0), CENTRE, atol=0.15)
    np.testing.assert_allclose(np.linalg.inv(prior.whitener), ROOT, atol=0.1)


def test_null_genes_keep_their_rate_also_where_the_slides_look_alike(fit):
    results = fit.results()
    assert 0.035 < (results["p_value"] < 0.05).mean() < 0.065
    assert (results["p_value"] < 0.001).sum() <= stats.poisson.ppf(0.999, 3)

    logs = np.log(fit._data.state.study.data["counts"] + 0.5).reshape(-1, 2, 4, 4)
    between, within = 4 * logs.mean(axis=3).var(axis=2, ddof=1), logs.var(axis=3, ddof=1)
    alike = between.mean(axis=1) < within.mean(axis=(1, 2))
    assert alike.sum() > 500, "these are the genes whose own estimate of the slides' variance is zero"
    assert (results["p_value"][alike] < 0.05).mean() < 0.075


def test_large_counts_give_the_normal_models_average_over_the_variances():
    random = np.random.default_rng(2)
    data = study(60, mean=1e5, size=random.lognormal(6, 0.5, 60), variance=random.lognormal(-6, 1, 60))
    fit = cz.fit(model(), data)
    prior, results = fit._data.state.study.variance_prior, fit.results()
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 1, 201)] * 2), axis=-1).reshape(-1, 2)
    within = np.exp(2 * grid[:, 0]) + 1e-5
    between = within + 4 * np.exp(2 * grid[:, 1])
    scale = np.linalg.inv(prior.whitener.T @ prior.whitener)

    for gene, logs in enumerate(np.log(data.X.T).reshape(-1, 2, 4, 4)):
        means, residuals = logs.mean(axis=2), logs - logs.mean(axis=2, keepdims=True)
        residuals -= np.tile([-0.5, 0.5], 2) * (logs[..., 1::2] - logs[..., ::2]).mean()
        log_posterior = (
            stats.multivariate_t.logpdf(grid, prior.centre[gene], scale, df=10)
            - (23 * np.log(within) + (residuals**2).sum() / within) / 2
            - (6 * np.log(between) + 16 * means.var(axis=1).sum() / between) / 2
        )
        distance = abs(means[1].mean() - means[0].mean()) / np.sqrt(between / 8)
        exact = special.softmax(log_posterior) @ (2 * stats.norm.sf(distance))
        assert results["p_value"][gene] == pytest.approx(exact, rel=0.1)


def test_the_other_genes_order_does_not_matter():
    data = study(300, mean=3)
    results, backwards = (cz.fit(model(), each).results() for each in (data, data[:, ::-1].copy()))
    pd.testing.assert_frame_equal(backwards[::-1].reset_index(drop=True), results)


def test_a_single_gene_has_a_wide_prior():
    gene = cz.fit(model(), study(1, variance=0)).results().iloc[0]
    assert gene["status"] == "ok"
    assert gene["sd(Intercept|slide)"] > 0.01


def test_tumours_with_random_labels(shared):
    rounds = [repeated_measures.donors(shared / "data", "riaz", False, seed, 0.1) for seed in (20, 21)]
    scores = pd.DataFrame(
        score(cz.fit(repeated_measures.MODEL, each.data).results(), each.truth) for each in rounds
    ).mean()
    assert scores["FDP"] <= 0.07
    assert scores["Power"] > 0.15


@pytest.mark.slow
def test_kidney_slides_with_random_labels(shared):
    mixed = cz.models.ThresholdMixed(design="~ group + (1 | slide)", contrast=kidney.CONTRAST)
    rounds = [kidney.between_slides(shared / "data", seed) for seed in range(3)]
    assert min(cz.fit(mixed, each.data).results()["fdr"].min() for each in rounds) > 0.05
