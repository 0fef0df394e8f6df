"""The negative probes of an experiment, as one unit. For probe i of module m, and ROI j of source s:

    x_ij ~ Poisson(gamma_is * alpha_j),    gamma_is ~ Gamma(mean level_ms, variance spread_ms * level_ms^2)

The size factors alpha of a source sum to its fixed share, and are uniform on that simplex.

Gamma is integrated out. A probe's total in a source is then negative binomial, and is shared among its
observed ROIs in proportion to alpha. This leaves no funnel at spread = 0, and one parameter for each ROI
however many probes there are. The Poisson form is the same with a fixed and vague distribution of gamma.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, Exponential, LogNormal, constraints
from scipy.special import gammaln

from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.noise import poisson

VAGUE_LEVEL, VAGUE_SPREAD = 1e12, 2.0
"""Jeffreys' prior for a Poisson mean, gamma^(-1/2), at any count that can occur."""


def level_prior() -> Distribution:
    return LogNormal(0.0, 10.0)


def spread_prior() -> Distribution:
    """With 95% of its mass on coefficients of variation between 4% and 220%."""
    return LogNormal(math.log(0.1), 2.0)


def negatives(
    counts: jax.Array | None,
    observed: jax.Array,
    modules: jax.Array,
    sources: jax.Array,
    shares: jax.Array,
    size_factors: jax.Array | None = None,
    level: jax.Array | None = None,
    spread: jax.Array | None = None,
    log_arrangements: jax.Array | float = 0.0,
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

    with numpyro.plate("probe", len(observed)):
        probes = ProbeCounts(
            modules @ level, modules @ spread, size_factors, observed, sources, log_arrangements
        )
        numpyro.sample("counts", probes, obs=counts)


class ProbeCounts(Distribution):
    """Each probe's counts in all ROIs. `level` and `spread` are probes x sources."""

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("level", "spread", "size_factors", "observed", "sources", "log_arrangements")

    def __init__(self, *fields: Any) -> None:
        self.level, self.spread, self.size_factors, self.observed, self.sources, self.log_arrangements = (
            fields
        )
        super().__init__(self.observed.shape[:1], self.observed.shape[1:], validate_args=False)

    def log_prob(self, value: jax.Array, intermediates: list | None = None) -> jax.Array:
        totals, (exposure, seen) = (
            value @ self.sources,
            exposures(self.size_factors, self.observed, self.sources),
        )
        population = NegativeBinomial(jnp.log(self.level * exposure), self.spread).mask(seen).log_prob(totals)
        allocation = value @ jnp.log(self.size_factors) - (totals * jnp.log(exposure)).sum(axis=1)
        return population.sum(axis=1) + allocation + self.log_arrangements

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        gamma_key, poisson_key = jax.random.split(key)
        noise = jax.random.gamma(gamma_key, 1 / self.spread, sample_shape + self.level.shape)
        counts = poisson(poisson_key, (self.level * self.spread * noise) @ self.sources.T * self.size_factors)
        return jnp.where(self.observed > 0, counts, jnp.nan)


def log_multinomial_coefficients(counts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Each probe's. No parameter affects them, but they differ between ways to group ROIs into sources."""
    return gammaln(counts @ sources + 1).sum(axis=1) - gammaln(counts + 1).sum(axis=1)


def normalised(weight: jax.Array, sources: jax.Array, shares: jax.Array) -> jax.Array:
    """Exponential weights over their sum are uniform on the simplex, and suit sources of unequal size."""
    return weight * (sources @ (shares / (weight @ sources)))


def exposures(
    size_factors: jax.Array, observed: jax.Array, sources: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Probes x sources: the sum of alpha over the observed cells (1 if none), and whether there are any."""
    exposure = observed @ (size_factors[:, None] * sources)
    return jnp.where(exposure > 0, exposure, 1), exposure > 0
