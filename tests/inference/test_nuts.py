"""Units with the same posterior and different names are independent runs, so their spread gives the
Monte Carlo error of a pooled estimate with no estimate of autocorrelation."""

import numpy as np
import pytest
from scipy import stats

from countzoo.inference.nuts import NUTS
from tests.inference.problems import COVARIANCE, MEAN, PRECISION, QUICK_NUTS, conjugates, gaussians, shapes

LEVELS = (0.001, 0.025, 0.25, 0.5, 0.75, 0.975, 0.999)


def assert_mean(values, expected, *, resolving=np.inf):
    """The mean is within 4 standard errors, and these are small enough to show a bias of `resolving`."""
    by_unit = values.reshape(len(values), -1).mean(axis=1, dtype=float)
    assert abs(by_unit.mean() - expected) < 4 * stats.sem(by_unit) < resolving


def assert_distribution(draws, exact):
    standard = (draws - exact.mean()) / exact.std()
    assert_mean(standard, 0, resolving=0.01)
    assert_mean(standard**2, 1, resolving=0.02)
    for level in LEVELS:
        assert_mean(draws < exact.ppf(level), level)


@pytest.fixture(scope="module")
def gaussian():
    return NUTS().fit(gaussians(512))


@pytest.fixture(scope="module")
def conjugate():
    return NUTS().fit(conjugates(512))


def test_a_correlated_gaussian(gaussian):
    whitened = (gaussian.draws["x"] - MEAN) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    assert gaussian.converged.all()
    assert_mean(whitened**2, 1, resolving=0.006)
    for axis in range(3):
        assert_distribution(whitened[..., axis], stats.norm())
        assert_mean(whitened[..., axis] * whitened[..., axis - 1], 0, resolving=0.01)


@pytest.mark.parametrize(
    ("site", "exact"), [("rate", stats.gamma(1.5, scale=1 / 3)), ("share", stats.beta(0.7, 5))]
)
def test_skewed_and_constrained_posteriors(conjugate, site, exact):
    assert conjugate.converged.all()
    assert_distribution(conjugate.draws[site], exact)


@pytest.mark.slow
def test_deep_trees_are_unbiased_too():
    """Small steps make trees deep enough for their inner parts to turn back."""
    posterior = NUTS(target_accept=0.99, max_reruns=0).fit(conjugates(512))
    assert posterior.sample_stats["n_steps"].mean() > 7
    assert_distribution(posterior.draws["rate"], stats.gamma(1.5, scale=1 / 3))
    assert_distribution(posterior.draws["share"], stats.beta(0.7, 5))


def test_the_statistics_belong_to_their_draws(gaussian):
    centred = gaussian.draws["x"] - MEAN
    log_density = -((centred @ PRECISION) * centred).sum(axis=-1) / 2
    np.testing.assert_allclose(gaussian.sample_stats["lp"], log_density, atol=1e-4)
    assert_mean(gaussian.sample_stats["energy"], 3)


def test_warm_up_makes_an_easy_unit_cheap(gaussian):
    assert 0.75 < gaussian.sample_stats["acceptance_rate"].mean() < 0.92
    assert gaussian.sample_stats["n_steps"].mean() < 7
    assert np.median(gaussian.diagnostics["ess_bulk"]) > 1000


def test_chains_are_independent(gaussian):
    first = gaussian.draws["x"][..., 0] - MEAN[0]
    assert_mean(first[:, 0] * first[:, 1], 0)


def test_a_funnel_is_rerun_and_flagged():
    posterior = QUICK_NUTS.fit(shapes(["normal", "funnel"]))
    assert posterior.converged.tolist() == [True, False]
    assert posterior.diagnostics["reruns"][1] == QUICK_NUTS.max_reruns
    assert posterior.sample_stats["n_steps"].max() == 2**QUICK_NUTS.max_tree_depth - 1


def test_a_rerun_does_not_forget_a_second_mode():
    problem = shapes(["two_modes"], 32)
    first = QUICK_NUTS.model_copy(update={"max_reruns": 0}).fit(problem)
    last = QUICK_NUTS.fit(problem)
    before, after = ((run.draws["x"][..., 0] > 1).mean(axis=2) for run in (first, last))
    split = (np.ptp(before, axis=1) == 1) & ~first.converged
    assert split.sum() >= 5
    assert (last.diagnostics["reruns"][split] == 1).all()
    assert not (last.converged & (after == 0).all(axis=1))[split].any()
