import jax
import numpy as np
import pytest
from scipy import stats

from countzoo.numerics.mixtures import (
    BlockScaleMixture,
    component_probabilities,
    fit_weights,
    normal_log_likelihoods,
)

pytestmark = pytest.mark.usefixtures("float64")

BLOCKS = np.array([[1.0, 0, 1], [0, 1, 0]])
WEIGHTS = np.array([[0.7, 0.3], [0.1, 0.9]])
SCALES = np.array([[0.1, 2], [0.5, 1]])


def test_density_matches_scipy():
    values = np.random.default_rng(0).normal(size=(20, 3))
    normal = stats.norm.pdf(values[..., None], scale=SCALES[[0, 1, 0]])
    expected = np.log((normal[:, 0] * normal[:, 2]) @ WEIGHTS[0] * (normal[:, 1] @ WEIGHTS[1]))
    log_prob = jax.jit(BlockScaleMixture(BLOCKS, np.log(WEIGHTS), SCALES).log_prob)
    np.testing.assert_allclose(log_prob(values), expected, rtol=1e-12)


def test_the_elements_of_a_block_share_their_scale():
    prior = BlockScaleMixture(BLOCKS, np.log(WEIGHTS), SCALES)
    squares = np.asarray(jax.jit(lambda key: prior.sample(key, (50_000,)))(jax.random.key(0))) ** 2
    variances, fourth = (WEIGHTS * SCALES**2).sum(axis=1), WEIGHTS[0] @ SCALES[0] ** 4
    errors = np.column_stack([squares - variances[[0, 1, 0]], squares[:, 0] * squares[:, 2] - fourth])
    assert (np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


def test_likelihoods_match_scipy():
    estimate, covariance, scales = (
        np.array([1.0, -2]),
        np.array([[2, 0.7], [0.7, 0.5]]),
        np.array([0, 0.3, 4]),
    )
    expected = [stats.multivariate_normal(cov=covariance + s**2 * np.eye(2)).logpdf(estimate) for s in scales]
    found = normal_log_likelihoods(estimate[None], covariance[None], scales)
    np.testing.assert_allclose(found[0] - np.log(2 * np.pi), expected)


def test_component_probabilities_survive_tiny_likelihoods():
    found = component_probabilities(np.log([[1, 3]]) - 5000, np.array([0.6, 0.4]))
    np.testing.assert_allclose(found, [[1 / 3, 2 / 3]])


def test_weights_are_recovered():
    random, scales, weights = np.random.default_rng(0), np.array([0, 1, 8]), [0.6, 0.3, 0.1]
    estimates = random.normal(0, np.hypot(random.choice(scales, 40_000, p=weights), 0.1))
    log_likelihoods = stats.norm.logpdf(estimates[:, None], scale=np.hypot(scales, 0.1))
    np.testing.assert_allclose(fit_weights(log_likelihoods), weights, atol=0.012)


def test_multiplicity_counts_a_unit_that_many_times():
    log_likelihoods, times = np.random.default_rng(0).normal(0, 2, (50, 3)), np.arange(50) % 4
    repeated = fit_weights(np.repeat(log_likelihoods, times, axis=0))
    np.testing.assert_allclose(fit_weights(log_likelihoods, times), repeated, atol=1e-5)
