import numpy as np
import pytest
from scipy import stats

from countzoo.inference.laplace import Laplace
from tests.inference.problems import COVARIANCE, MEAN, SD, conjugates, gaussians, shapes


def test_is_exact_for_a_gaussian():
    posterior = Laplace().fit(gaussians(1))
    root = posterior.mode.roots["x"][0]
    assert posterior.converged.all()
    np.testing.assert_allclose(posterior.mode.values["x"][0], MEAN, rtol=1e-9)
    np.testing.assert_allclose(root @ root.T, COVARIANCE, rtol=1e-9)


def test_a_deterministic_site_gets_the_delta_method():
    mode, slope = Laplace().fit(gaussians(1)).mode, np.array([np.exp(MEAN[0]), 1 / 40, 0])
    np.testing.assert_allclose(mode.values["curved"], np.exp(MEAN[0]) + MEAN[1] / 40)
    np.testing.assert_allclose(mode.roots["x"][0] @ mode.roots["curved"][0], COVARIANCE @ slope)


def test_the_mode_of_a_constrained_site_is_taken_on_the_unconstrained_scale():
    mode = Laplace().fit(conjugates(1)).mode
    assert mode.values["rate"] == pytest.approx(1.5 / 3, rel=1e-5)
    assert mode.values["share"] == pytest.approx(0.7 / 5.7, rel=1e-5)
    assert np.linalg.norm(mode.roots["rate"]) == pytest.approx(np.sqrt(1.5) / 3, rel=1e-5)


def test_draws_follow_the_approximation_and_the_seed():
    problem, rows = gaussians(50), np.arange(50)
    posterior = Laplace().fit(problem)
    draws = Laplace().draws(problem, posterior, rows)["x"]
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (draws.reshape(-1, 3) - MEAN).T)
    assert stats.kstest((whitened**2).sum(axis=0), stats.chi2(3).cdf).pvalue > 1e-3
    assert (np.abs(Laplace(seed=1).draws(problem, posterior, rows)["x"] - draws) / SD).mean() > 1


def test_too_few_iterations_give_neither_convergence_nor_draws():
    problem = gaussians(1)
    posterior = Laplace(max_iterations=2).fit(problem)
    assert not posterior.converged.any()
    assert np.isnan(Laplace().draws(problem, posterior, np.arange(1))["x"]).all()


def test_a_mode_that_only_a_vague_prior_holds_is_a_mode():
    assert Laplace().fit(shapes(["no_reads", "no_reads_vaguer_prior"])).converged.all()
