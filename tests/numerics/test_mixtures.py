import jax
import numpy as np
import pytest
from scipy import stats

from countzoo.numerics.mixtures import (
    BlockMixture,
    component_probabilities,
    fit_mixture,
    fit_weights,
    normal_log_likelihoods,
)

pytestmark = pytest.mark.usefixtures("float64")

BLOCKS = np.array([[1.0, 0, 1], [0, 1, 0]])
WEIGHTS = np.array([[0.7, 0.3], [0.1, 0.9]])
SCALES = np.array([[0.1, 2], [0.5, 1]])
CENTRES = np.array([[0, 0.3, 0], [1, -2, 0.5]])


def test_density_matches_scipy():
    values = np.random.default_rng(0).normal(size=(20, 3))
    normal = stats.norm.pdf(values[..., None], CENTRES.T, scale=SCALES[[0, 1, 0]])
    expected = np.log((normal[:, 0] * normal[:, 2]) @ WEIGHTS[0] * (normal[:, 1] @ WEIGHTS[1]))
    log_prob = jax.jit(BlockMixture(BLOCKS, np.log(WEIGHTS), SCALES, CENTRES).log_prob)
    np.testing.assert_allclose(log_prob(values), expected, rtol=1e-12)


def test_the_elements_of_a_block_share_their_component():
    prior = BlockMixture(BLOCKS, np.log(WEIGHTS), SCALES, CENTRES)
    draws = np.asarray(jax.jit(lambda key: prior.sample(key, (50_000,)))(jax.random.key(0)))
    weights, squares = WEIGHTS[[0, 1, 0]], SCALES[[0, 1, 0]] ** 2 + CENTRES.T**2
    errors = np.column_stack(
        [
            draws - (weights * CENTRES.T).sum(axis=1),
            draws**2 - (weights * squares).sum(axis=1),
            (draws[:, 0] * draws[:, 2]) ** 2 - WEIGHTS[0] @ (squares[0] * squares[2]),
        ]
    )
    assert (np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


def test_likelihoods_match_scipy():
    estimate, covariance, scales = (
        np.array([1.0, -2]),
        np.array([[2, 0.7], [0.7, 0.5]]),
        np.array([0, 0.3, 4]),
    )
    expected = [
        stats.multivariate_normal(centre, covariance + scale**2 * np.eye(2)).logpdf(estimate)
        for centre, scale in zip(CENTRES.T, scales, strict=True)
    ]
    found = normal_log_likelihoods(estimate[None], covariance[None], scales, CENTRES.T)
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


def mixture_of(estimates):
    covariances = np.broadcast_to(0.01 * np.eye(2), (len(estimates), 2, 2))
    return fit_mixture(estimates, covariances, np.geomspace(0.02, 3, 8))


def test_shifted_units_get_components_that_turn_with_them():
    random, centres = np.random.default_rng(0), np.array([[0, 0], [1, 0], [-0.5, 0.9]])
    estimates = random.normal(centres[random.choice(3, 2000, p=[0.1, 0.6, 0.3])], 0.1)
    found = mixture_of(estimates)
    near = np.linalg.norm(found.centres - centres[:, None], axis=2) < 0.25
    np.testing.assert_allclose(near @ found.weights, [0.1, 0.6, 0.3], atol=0.03)
    assert found.weights[0] > 0.07
    turn = stats.ortho_group.rvs(2, random_state=random)
    turned = mixture_of(estimates[::-1] @ turn)
    np.testing.assert_allclose(turned.centres, found.centres @ turn, atol=1e-9)
    np.testing.assert_allclose(turned.weights, found.weights, atol=1e-6)


@pytest.mark.parametrize("sd", [0, 1])
def test_symmetric_effects_leave_the_mixture_at_zero(sd):
    random = np.random.default_rng(0)
    estimates = random.normal(0, np.hypot(0.1, sd * (random.random((2000, 1)) < 0.2)), (2000, 2))
    assert not mixture_of(estimates).centres.any()
