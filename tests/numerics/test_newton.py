import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

from countzoo.numerics.newton import autodiff, minimise

pytestmark = pytest.mark.usefixtures("float64")


def solve(objective, starts):
    search = jax.vmap(lambda start: minimise(autodiff(lambda x: objective(*x)), start))
    return jax.device_get(jax.jit(search)(np.array(starts, float)))


KNOWN = {
    "curved valley": (
        lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
        [(-1.2, 1), (0, 5), (10, -10)],
        (1, 1),
        [[802, -400], [-400, 200]],
    ),
    "badly scaled": (
        lambda a, b: (a / 1e6 - 3) ** 2 / 2 + jnp.exp(1e4 * b) - 1e4 * b,
        [(0, 0), (-1e8, 1e-3), (0, -1)],
        (3e6, 0),
        np.diag([1e-12, 1e8]),
    ),
    "concave far out": (
        lambda a, b: jnp.log1p(a**2) + jnp.sqrt(1 + b**2),
        [(30, 0), (1, 50), (-3, -3)],
        (0, 0),
        np.diag([2, 1]),
    ),
    "undefined below zero": (
        lambda a, b: 100 * a - jnp.log(a) + jnp.exp(b) - 1e9 * b,
        [(3, 0), (1e-6, 60), (50, -60)],
        (0.01, np.log(1e9)),
        np.diag([1e4, 1e9]),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_finds_the_minimum_and_its_curvature(name):
    objective, starts, position, hessian = KNOWN[name]
    found, covariance = solve(objective, starts), np.linalg.inv(hessian)
    sds = np.sqrt(np.diag(covariance))
    assert found.converged.all()
    np.testing.assert_allclose((found.position - position) / sds, 0, atol=2e-6)
    np.testing.assert_allclose((found.root @ found.root.mT - covariance) / np.outer(sds, sds), 0, atol=1e-4)


def test_a_saddle_or_an_undefined_start_is_not_a_minimum():
    found = solve(lambda a, b: (a**2 - 1) ** 2 + b - jnp.log(b), [(0, 1), (1, -1), (np.nan, 1), (0.01, 3)])
    assert found.converged.tolist() == [False, False, False, True]


def test_converges_when_the_objective_is_a_small_difference_of_large_terms():
    """As NumPyro's own Poisson density is, for large counts."""

    def search(counts):
        def objective(x):
            return (jnp.exp(x[0]) - counts * x[0] + gammaln(counts + 1)).sum()

        return minimise(autodiff(objective), jnp.zeros(1))

    counts = np.random.default_rng(0).poisson(np.logspace(4, 7, 1000)[:, None], (1000, 6)).astype(float)
    found = jax.device_get(jax.jit(jax.vmap(search))(counts))
    assert np.count_nonzero(~found.converged) == 0
    np.testing.assert_allclose(found.position[:, 0], np.log(counts.mean(axis=1)), atol=1e-6)
