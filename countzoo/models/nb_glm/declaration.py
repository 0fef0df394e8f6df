"""One gene of the negative binomial GLM.

    counts_i ~ NB(mean mu_i, variance mu_i + dispersion * mu_i^2),   log mu_i = log_size_i + x_i' coef

The classical analysis fixes the dispersion and leaves `coef` free. The Bayesian one adds

    log dispersion ~ Normal(its trend, dispersion_sd)
    the coefficients of each term ~ sum_k weight_k Normal(centre_k, scale_k^2 I)

The option `priors` can replace either of these.
"""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import LogNormal, Normal

from countzoo.models.priors.contrasts import OnContrasts
from countzoo.models.priors.prior import Prior
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.numerics.linalg import times
from countzoo.numerics.mixtures import BlockMixture
from countzoo.numerics.negative_binomial import NegativeBinomial


def gene(
    counts: jax.Array | None,
    log_size: jax.Array,
    weights: jax.Array,
    dispersion: jax.Array,
    design: jax.Array,
    dispersion_sd: jax.Array | None = None,
    effect_mixture: tuple[jax.Array, ...] | None = None,
    dispersion_prior: Prior | None = None,
    effect_prior: OnContrasts | None = None,
) -> None:
    if dispersion_prior is not None:
        dispersion = numpyro.sample("dispersion", dispersion_prior.distribution())
    elif dispersion_sd is not None:
        dispersion = numpyro.sample("dispersion", LogNormal(jnp.log(dispersion), dispersion_sd))
    if effect_prior is not None:
        coef = numpyro.sample("coef", effect_prior.distribution())
    elif effect_mixture is not None:
        coef = numpyro.sample("coef", BlockMixture(*effect_mixture))
    else:
        coef = numpyro.sample("coef", Normal(0, FREE_SCALE).expand(design.shape[1:]).to_event(1))
    with numpyro.plate("sample", len(design)), numpyro.handlers.scale(scale=weights):
        numpyro.sample("counts", NegativeBinomial(log_size + times(design, coef), dispersion), obs=counts)
