import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from countzoo.numerics.metropolis import newton_metropolis
from countzoo.numerics.newton import autodiff
from countzoo.numerics.noise import substream

COUNT = 20_000


def stepped(potential, start, steps):
    def chain(position, stream):
        def step(index, position):
            return newton_metropolis(autodiff(potential), position, substream(stream, index))

        return jax.lax.fori_loop(0, steps, step, position)

    return np.asarray(jax.jit(jax.vmap(chain))(start, substream(np.uint64(1), jnp.arange(len(start)))))


def test_a_normal_is_drawn_exactly_in_one_step(float64):
    precision = np.array([[2.0, 1.2], [1.2, 1.0]])
    draws = stepped(lambda x: (x - 3) @ precision @ (x - 3) / 2, np.zeros((COUNT, 2)), 1)
    whitened = (draws - 3) @ np.linalg.cholesky(precision)
    assert stats.kstest((whitened**2).sum(axis=1), stats.chi2(2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("potential", "target"),
    [
        (lambda x: (jnp.exp(x) - 2 * x).sum(), stats.loggamma(2)),
        (lambda x: 2 * jnp.log1p(x**2 / 3).sum(), stats.t(3)),
    ],
    ids=["skewed", "concave in the tails"],
)
def test_it_leaves_its_target_as_it_is(float64, potential, target):
    start = target.rvs((COUNT, 1), np.random.default_rng(0))
    draws = stepped(potential, start, 20)
    assert (draws != start).mean() > 0.8
    assert stats.kstest(draws.ravel(), target.cdf).pvalue > 1e-3
