"""The dispersion as the square of a coefficient of variation, `cv`, for the fits that precede a backend's.

Many targets vary no more than Poisson counts. In the log dispersion, Newton's method approaches that limit by
one unit a step; in cv, the limit is an ordinary minimum at zero.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from countzoo.numerics.negative_binomial import NegativeBinomial, log_mean_derivatives
from countzoo.numerics.special import log

# Below this, the derivatives by the dispersion lose their digits.
_LEAST_DISPERSION = 1e-8

Values = TypeVar("Values", Array, np.ndarray)


def dispersion_of(cv: Values) -> Values:
    return _LEAST_DISPERSION + cv**2


def first_cv(counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """For each row, by moments. Not near zero, from where a search would be slow to rise."""
    excess = ((counts - mean) ** 2 - mean).sum(axis=1) / (mean**2).sum(axis=1)
    return np.sqrt(np.clip(excess, 0.003, 2))


def misfit(counts: Array, mean: Array, cv: Array) -> Array:
    """Minus each count's log density, as its Taylor expansion about the point itself: it has two derivatives.

    So the density is differentiated once for each count, and not again for each parameter behind the mean.
    """
    log_mean, dispersion = log(mean), dispersion_of(cv)
    log_centre, centre = stop_gradient((log_mean, dispersion))

    def with_slope(function: Callable) -> Callable:
        return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))

    twice = with_slope(with_slope(lambda at: -NegativeBinomial(log_centre, at).log_prob(counts)))
    (value, slope), (_, bend) = twice(centre)
    first, second, expected = log_mean_derivatives(counts, stop_gradient(mean), centre)
    shift, rise = log_mean - log_centre, dispersion - centre
    return (
        value
        + shift * (first + second * shift / 2 - first * expected * rise)
        + rise * (slope + bend * rise / 2)
    )
