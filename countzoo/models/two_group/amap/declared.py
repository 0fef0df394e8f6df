"""The model of `declaration.py` without discrete sites, so that stock NUTS gives the fold change."""

from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.nn import logsumexp
from numpyro.distributions import Categorical, Gamma, MixtureSameFamily

from countzoo.models.two_group.amap.declaration import change_line, standard_prior
from countzoo.models.two_group.declared import observe_one_of


def gene(
    counts: Array | None,
    seen: Array,
    log_size: Array,
    estimate: Array,
    error: Array,
    alpha: Any,
    side: Array,
    inflation: Array,
    weights: Array,
    shapes: Array,
    rates: Array,
    means: Array,
    sds: Array,
) -> None:
    """`weights` are abundance classes x effect classes. `alpha` is known, or its prior's shape and rate."""
    if isinstance(alpha, tuple):
        alpha = numpyro.sample("alpha", Gamma(*alpha))
    levels = Gamma(shapes, rates)
    level = numpyro.sample("level", MixtureSameFamily(Categorical(weights.sum(axis=1)), levels))
    log_weights = logsumexp(jnp.log(weights).T + levels.log_prob(level), axis=1)

    standards = standard_prior(means, sds, estimate, error)
    standard = numpyro.sample("standard", MixtureSameFamily(Categorical(logits=log_weights), standards))
    start, slope = change_line(means, sds, estimate, error)
    changes, log_weights = start + slope * standard, log_weights + standards.log_prob(standard)
    observe_one_of(
        changes, log_weights, counts, seen, log_size + jnp.log(level), side, alpha, estimate, inflation
    )
