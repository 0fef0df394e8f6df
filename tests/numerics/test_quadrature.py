import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from countzoo.numerics.quadrature import integrate


def test_sharp_and_skewed_peaks_give_the_negative_binomial():
    count, mean, shape = np.array([*itertools.product([0, 1, 100, 1e5], [0.01, 100, 1e5], [0.1, 1, 1e3])]).T
    constant = (
        shape * np.log(shape) - special.gammaln(shape) + count * np.log(mean) - special.gammaln(count + 1)
    )
    with jax.enable_x64():
        found = integrate(
            lambda u: (shape + count) * u[0] - (shape + mean) * jnp.exp(u[0]), jnp.zeros((1, 36))
        )
        log_value, error = map(np.asarray, found)
    exact = stats.nbinom.logpmf(count, shape, shape / (shape + mean))
    np.testing.assert_allclose(log_value + constant, exact, atol=1e-3, rtol=0)
    assert error.max() < 0.1


def test_an_integral_that_has_no_value_has_a_large_error():
    with jax.enable_x64():
        assert integrate(lambda u: 0 * u[0], jnp.zeros((1, 1))).error[0] >= 1
