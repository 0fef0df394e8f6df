"""Many integrals at once, each by a rule that is fitted to its own peak. No derivatives are needed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The trapezoid rule, in widths of the peak. Its steps grow outwards, to reach the end of a long tail.
_STEPS, _STRETCH = np.linspace(-8, 8, 33)[:, None], 2.2
_NODES = _STRETCH * np.sinh(_STEPS / _STRETCH)
_LOG_WEIGHTS = np.log(np.cosh(_STEPS / _STRETCH) * (_STEPS[1] - _STEPS[0]))
_NOTHING = -1e100
_MOST_ROUNDS = 50

NODES = len(_NODES)


class Integral(NamedTuple):
    log_value: Array
    error: Array
    """The relative error of a rule with half the nodes. This rule's own is mostly far smaller."""


def integrate(log_integrand: Callable[[Array], Array], start: Array) -> Integral:
    """Over all real numbers. `start`, like the function's argument, is dimensions x integrals.

    Dimensions are nested, so that a narrow ridge is followed even where it bends.
    """
    if not len(start):
        values = log_integrand(start)
        return Integral(jnp.where(jnp.isfinite(values), values, -jnp.inf), jnp.zeros_like(values))

    @jax.vmap
    def inner(first: Array) -> Integral:
        return integrate(lambda rest: log_integrand(jnp.vstack([first, rest])), start[1:])

    centre, width, found = _peak(lambda points: inner(points).log_value, start[0])
    values, errors = inner(centre + width * _NODES)
    values = jnp.maximum(values + _LOG_WEIGHTS, _NOTHING)
    heights = jnp.exp(values - values.max(axis=0))
    shares = heights / heights.sum(axis=0)
    coarse, cut_off = jnp.abs(2 * shares[::2].sum(axis=0) - 1), 10 * (shares[0] + shares[-1])
    error = jnp.where(found, coarse + cut_off + (shares * errors).sum(axis=0), 1)
    empty = values.max(axis=0) == _NOTHING
    log_value = values.max(axis=0) + jnp.log(width * heights.sum(axis=0))
    return Integral(jnp.where(empty, -jnp.inf, log_value), jnp.where(empty, 0, error))


def _peak(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Each peak's place and width, by parabolas through three points; and whether it was found."""

    def improve(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        centre, width, found, rounds = search
        left, middle, right = jnp.maximum(function(centre + width * np.c_[[-1, 0, 1]]), _NOTHING)
        drop, enclosed = 2 * middle - left - right, middle >= jnp.maximum(left, right)
        step = jnp.clip((right - left) / (2 * jnp.maximum(drop, 1e-300)), -4, 4)
        # A drop of 1 is that of a normal density at one sd to either side.
        growth = jnp.where(enclosed, jnp.clip(drop**-0.5, 1 / 8, 4), jnp.minimum(jnp.abs(step), 2))
        # Beside a cliff the drop changes so fast that a full correction would overshoot, again and again.
        growth = jnp.where(rounds < 8, growth, growth ** jnp.where(enclosed, 0.4, 1))
        fits = enclosed & (((drop > 0.5) & (drop < 2)) | (middle == _NOTHING))
        moved = jnp.where(found, centre, centre + step * width)
        return moved, jnp.where(found, width, growth * width), found | fits, rounds + 1

    first = start, jnp.ones_like(start), jnp.zeros(len(start), bool), jnp.array(0)
    return jax.lax.while_loop(lambda each: ~each[2].all() & (each[3] < _MOST_ROUNDS), improve, first)[:3]
