"""The negative probes of an experiment, as one unit. For probe i of module m, and ROI j of source s:

    x_ij ~ Poisson(gamma_is * alpha_j),    gamma_is ~ Gamma(mean level_ms, variance spread_ms * level_ms^2)

The size factors alpha of a source sum to its fixed share, and are uniform on that simplex.

Gamma is integrated out. A probe's total in a source is then negative binomial, and is shared among its
observed ROIs in proportion to alpha. This leaves no funnel at spread = 0, and one parameter for each ROI
however many probes there are. The Poisson form is the same with a fixed and vague distribution of gamma.
"""

import math

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, Exponential, LogNormal

from countzoo.numerics.negative_binomial import NegativeBinomial

VAGUE_LEVEL, VAGUE_SPREAD = 1e12, 2.0
"""Jeffreys' prior for a Poisson mean, gamma^(-1/2), at any count that can occur."""


def level_prior() -> Distribution:
    return LogNormal(0.0, 10.0)


def spread_prior() -> Distribution:
    """With 95% of its mass on coefficients of variation between 4% and 220%."""
    return LogNormal(math.log(0.1), 2.0)


def negatives(
    counts: jax.Array,
    observed: jax.Array,
    modules: jax.Array,
    sources: jax.Array,
    shares: jax.Array,
    size_factors: jax.Array | None = None,
    level: jax.Array | None = None,
    spread: jax.Array | None = None,
) -> None:
    """`modules` (probes x modules) and `sources` (ROIs x sources) are indicators. None is estimated."""
    groups = modules.shape[1], sources.shape[1]
    if level is None:
        level = numpyro.sample("level", level_prior().expand(groups).to_event(2))
    if spread is None:
        spread = numpyro.sample("spread", spread_prior().expand(groups).to_event(2))
    if size_factors is None:
        weight = numpyro.sample("weight", Exponential(1.0).expand([len(sources)]).to_event(1))
        size_factors = numpyro.deterministic("size_factor", normalised(weight, sources, shares))

    totals, (exposure, seen) = counts @ sources, exposures(size_factors, observed, sources)
    with numpyro.plate("probe", len(counts)):
        population = NegativeBinomial(jnp.log(modules @ level * exposure), modules @ spread)
        numpyro.sample("totals", population.mask(seen).to_event(1), obs=totals)
        numpyro.factor(
            "allocation", counts @ jnp.log(size_factors) - (totals * jnp.log(exposure)).sum(axis=1)
        )


def normalised(weight: jax.Array, sources: jax.Array, shares: jax.Array) -> jax.Array:
    """Exponential weights over their sum are uniform on the simplex, and suit sources of unequal size."""
    return weight * (sources @ (shares / (weight @ sources)))


def exposures(
    size_factors: jax.Array, observed: jax.Array, sources: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Probes x sources: the sum of alpha over the observed cells (1 if none), and whether there are any."""
    exposure = observed @ (size_factors[:, None] * sources)
    return jnp.where(exposure > 0, exposure, 1), exposure > 0
