"""One gene of the negative binomial GLM.

    counts_i ~ NB(mean mu_i, variance mu_i + dispersion * mu_i^2),   log mu_i = log_size_i + x_i' coef

The classical analysis fixes the dispersion and leaves `coef` free. The Bayesian one adds

    log dispersion ~ Normal(its trend, dispersion_sd)
    the coefficients of each term ~ sum_k weight_k Normal(centre_k, scale_k^2 I)
"""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import LogNormal, Normal

from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.numerics.linalg import times
from countzoo.numerics.mixtures import BlockMixture
from countzoo.numerics.negative_binomial import NegativeBinomial


def gene(
    counts: jax.Array,
    log_size: jax.Array,
    weights: jax.Array,
    dispersion: jax.Array,
    design: jax.Array,
    dispersion_sd: jax.Array | None = None,
    effect_prior: tuple[jax.Array, ...] | None = None,
) -> None:
    if dispersion_sd is not None:
        dispersion = numpyro.sample("dispersion", LogNormal(jnp.log(dispersion), dispersion_sd))
    free = Normal(0, FREE_SCALE).expand(design.shape[1:]).to_event(1)
    coef = numpyro.sample("coef", free if effect_prior is None else BlockMixture(*effect_prior))
    with numpyro.plate("sample", len(counts)), numpyro.handlers.scale(scale=weights):
        numpyro.sample("counts", NegativeBinomial(log_size + times(design, coef), dispersion), obs=counts)
