"""The split densities and their hand-written derivatives, against the declaration's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

from countzoo.engine.runtime import double_precision
from countzoo.models.glm_eiv.derivatives import Tally
from countzoo.models.glm_eiv.likelihoods import LIKELIHOODS

GRID = np.meshgrid([0.0, 1, 7, 5000], np.log([1e-6, 0.4, 9, 4000]), np.log([1e-10, 0.02, 30]))


@pytest.mark.parametrize("name", LIKELIHOODS)
@double_precision()
def test_misfit_and_remainder_make_the_density_and_the_derivatives_are_the_misfits(name):
    likelihood = LIKELIHOODS[name]

    @jax.jit
    def both_ways(y, eta, s):
        def misfit(eta, s):
            return likelihood.misfit(y, eta, jnp.exp(s))

        def slope(function, by_eta):
            along = jnp.full_like(y, by_eta), jnp.full_like(y, 1 - by_eta)
            return lambda *at: jax.jvp(function, at, along)[1]

        first, by_s, at = slope(misfit, 1), slope(misfit, 0), (y, eta, jnp.exp(s))
        automatic = [each(eta, s) for each in (first, slope(first, 1), by_s, slope(by_s, 1), slope(by_s, 0))]
        density = misfit(eta, s) + likelihood.remainder(y, jnp.exp(s))
        return (
            [density, *likelihood.by_eta(*at), *likelihood.by_log_dispersion(*at)],
            [-likelihood.distribution(*at[1:]).log_prob(y), *automatic],
        )

    np.testing.assert_allclose(*both_ways(*(axis.ravel() for axis in GRID)), rtol=1e-9, atol=1e-10)


@double_precision()
def test_a_tally_sums_over_small_and_large_counts():
    total = jax.jit(lambda y: Tally.of(y, counts=True).sum(lambda y: jax.scipy.special.gammaln(y + 2)))
    small = np.random.default_rng(0).poisson(3, 2500).astype(float)
    for y in (small, np.r_[1023, 1024, small[3:], 3e9]):
        assert total(y) == pytest.approx(gammaln(y + 2).sum(), rel=1e-13)
