import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from countzoo.numerics.negative_binomial import NegativeBinomial

pytestmark = pytest.mark.usefixtures("float64")

COUNTS = (0, 0.3, 1, 2.5, 7, 8, 100, 12345, 1e9)
MEAN_OVER_COUNT = (1e-8, 0.4, 1, 1.001, 3, 1e6)
DISPERSIONS = (1e-14, 1e-8, 1e-3, 0.124, 0.126, 1, 1e3)
CASES = np.array(
    [
        (count, np.log(max(count, 0.5) * ratio), np.log(dispersion))
        for count, ratio, dispersion in itertools.product(COUNTS, MEAN_OVER_COUNT, DISPERSIONS)
    ]
)


def exact(y, log_mean, log_dispersion):
    mean, size = mpmath.exp(log_mean), mpmath.exp(-log_dispersion)
    ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
    return ways + y * mpmath.log(mean / (mean + size)) + size * mpmath.log(size / (mean + size))


def exact_derivative(case, orders):
    with mpmath.workdps(60):
        y, *point = map(mpmath.mpf, case)
        return float(mpmath.diff(lambda *logs: exact(y, *logs), point, orders))


@pytest.fixture(scope="module")
def computed():
    """By the orders of the derivative in log mean and in log dispersion."""

    def derivatives(case):
        def log_prob(logs):
            return NegativeBinomial(logs[0], jnp.exp(logs[1])).log_prob(case[0])

        gradient, hessian = jax.grad(log_prob)(case[1:]), jax.hessian(log_prob)(case[1:])
        first = {(0, 0): log_prob(case[1:]), (1, 0): gradient[0], (0, 1): gradient[1]}
        return first | {(2, 0): hessian[0, 0], (1, 1): hessian[0, 1], (0, 2): hessian[1, 1]}

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(derivatives))(CASES))


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)], ids=str)
def test_density_and_derivatives_match_mpmath(computed, orders):
    expected = np.array([exact_derivative(case, orders) for case in CASES])
    # Rounding the mean in its last digit moves a derivative by that share of the information on log mean.
    mean, dispersion = np.exp(CASES[:, 1:].T)
    rounding = 1e-14 * mean / (1 + dispersion * mean) * any(orders)
    wrong = ~(np.abs(computed[orders] - expected) <= 1e-10 * (1 + np.abs(expected)) + rounding)
    assert not wrong.any(), np.column_stack([CASES[:, 0], mean, dispersion, computed[orders], expected])[
        wrong
    ]


def test_probabilities_sum_to_one_with_the_stated_moments():
    counts = np.arange(20_000.0)[:, None]
    distribution = NegativeBinomial(np.log([0.01, 30, 30, 500]), np.array([5, 1e-12, 2, 0.05]))
    mass = np.exp(jax.jit(distribution.log_prob)(counts))
    mean = (mass * counts).sum(axis=0)
    np.testing.assert_allclose(mass.sum(axis=0), 1, rtol=1e-11)
    np.testing.assert_allclose(mean, distribution.mean, rtol=1e-10)
    np.testing.assert_allclose((mass * (counts - mean) ** 2).sum(axis=0), distribution.variance, rtol=1e-10)


def test_draws_have_the_stated_moments():
    mean, dispersion = np.array([0.5, 30, 2000]), np.array([2, 1e-8, 0.1])
    draws = np.asarray(NegativeBinomial(np.log(mean), dispersion).sample(jax.random.key(0), (40_000,)))
    for errors in (draws - mean, (draws - mean) ** 2 - mean - dispersion * mean**2):
        assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(len(draws))).all()
