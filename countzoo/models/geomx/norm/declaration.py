"""One target on one slide, in the Poisson threshold model of normalisation.

    counts_j ~ Poisson(level * (alpha_j 2^expression_j + alpha0_j background))
    expression ~ Normal(0, precision^-1),   background ~ Normal(1, background_sd)

`level` is the target's expected total without signal; alpha and alpha0 are the signal and background size
factors. They are those of the whole experiment, so that all slides are on one scale.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Normal, Poisson

from countzoo.models.geomx.priors import CentredNormal
from countzoo.protocol.traits import Traits


@Traits(separate_estimates=True)
def target(
    counts: Array | None,
    level: Array,
    slide: Array,
    signal_size: Array,
    background_size: Array,
    precision: Array,
    background_sd: Array,
) -> None:
    """Size factors and precisions have a row per slide. Smaller slides are filled up with sizes of zero."""
    expression = numpyro.sample("expression", CentredNormal(precision[slide]))
    background = numpyro.sample("background", Normal(1, background_sd))
    mean = level * (signal_size[slide] * jnp.exp2(expression) + background_size[slide] * background)
    real = signal_size[slide] > 0
    with numpyro.plate("place", len(real)):
        numpyro.sample("counts", Poisson(jnp.where(real, mean, 1)).mask(real), obs=counts)


@functools.wraps(target)
def target_on_slides(counts: Array | None, slide: Any, **arguments: Any) -> None:
    # Several slides come as their numbers by name, and the counts then have a row for each.
    if isinstance(slide, dict):
        for name, number in slide.items():
            with numpyro.handlers.scope(prefix=name):
                target(None if counts is None else counts[number], slide=number, **arguments)
    else:
        target(counts, slide=slide, **arguments)
