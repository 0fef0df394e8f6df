"""One gene of AMAP, under the fitted Gamma-Normal mixture.

    (abundance_class, effect_class) ~ weights
    level ~ Gamma(shapes[abundance_class], rates[abundance_class])
    change ~ Normal(means[effect_class], sds[effect_class]),   where effect class 0 is the point at zero
    counts_i ~ NB(mean size_i * level * exp(side_i * change), dispersion 1 / alpha)

A sampler could not move between effect classes in terms of `change`. So it is written as each class's
approximate posterior mean plus its sd times one shared `standard`: an exact change of variables.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Categorical, Gamma, Normal

from countzoo.models.two_group.marginal_likelihood import narrowed
from countzoo.numerics.negative_binomial import NegativeBinomial


def gene(
    counts: Array,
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
    """`alpha` is known, or the shape and rate of its prior."""
    if isinstance(alpha, tuple):
        alpha = numpyro.sample("alpha", Gamma(*alpha))
    abundance = numpyro.sample("abundance_class", Categorical(weights.sum(axis=1)))
    effect = numpyro.sample("effect_class", Categorical(logits=jnp.log(weights)[abundance]))
    level = numpyro.sample("level", Gamma(shapes[abundance], rates[abundance]))

    mean, sd = means[effect], sds[effect]
    standard = numpyro.sample("standard", standard_prior(mean, sd, estimate, error))
    start, slope = change_line(mean, sd, estimate, error)
    change = narrowed(start + slope * standard, estimate, inflation)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample(
            "counts", NegativeBinomial(log_size + jnp.log(level) + side * change, 1 / alpha), obs=counts
        )


def standard_prior(mean: Array, sd: Array, estimate: Array, error: Array) -> Normal:
    """The one under which the change is Normal(mean, sd)."""
    spread = jnp.hypot(sd, error)
    return Normal(sd * (mean - estimate) / (error * spread), spread / error)


def change_line(mean: Any, sd: Any, estimate: Any, error: Any) -> tuple[Any, Any]:
    """The change at `standard` = 0 and its slope: the posterior's mean and sd, were the likelihood normal."""
    shrinkage = sd / (sd**2 + error**2) ** 0.5
    return mean + shrinkage**2 * (estimate - mean), shrinkage * error
