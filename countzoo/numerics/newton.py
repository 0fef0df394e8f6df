"""The optimiser: Newton's method for one unit, safeguarded so that no step raises the objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from countzoo.numerics.linalg import diagonal, inverse_root, times

Derivatives = Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]]
"""A point's objective value, gradient and Hessian."""

_FIRST_DAMPING = 1e-3
_ROUNDING = 1e-13
_TINY_GAIN = 1e-3


class Minimum(NamedTuple):
    position: jax.Array
    value: jax.Array
    root: jax.Array
    """R with R R' the inverse Hessian; the damped Hessian's unless `converged`."""
    converged: jax.Array
    iterations: jax.Array


class _Search(NamedTuple):
    best: Minimum
    gradient: jax.Array
    hessian: jax.Array
    step: jax.Array
    damping: jax.Array
    radius: jax.Array


def autodiff(objective: Callable[[jax.Array], jax.Array]) -> Derivatives:
    """Value, gradient and Hessian from a single trace of the objective."""

    def gradient_twice(position: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        value, gradient = jax.value_and_grad(objective)(position)
        return gradient, (value, gradient)

    def derivatives(position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(position)
        return value, gradient, hessian

    return derivatives


def newton_step(gradient: jax.Array, hessian: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step, its length in standard errors and the inverse Hessian's root; NaN unless that is definite."""
    root = inverse_root(hessian)
    whitened = times(root.T, gradient)
    return -times(root, whitened), jnp.sqrt(times(whitened, whitened)), root


def minimise(
    derivatives: Derivatives,
    start: jax.Array,
    *,
    tolerance: ArrayLike = 1e-12,
    max_iterations: ArrayLike = 200,
) -> Minimum:
    """Minimise from `start`, until the Hessian is positive definite and g' H^-1 g < tolerance.

    For a negative log density that is the squared distance to the mode in standard errors, so the rule
    means the same for any number of observations. A step that fails is shortened; a Hessian that is not
    positive definite has its diagonal raised. Each pass evaluates one point, which keeps the program small.
    """

    def improve(search: _Search) -> _Search:
        best = search.best
        trial = best.position + search.step
        value, gradient, hessian = derivatives(trial)
        finite = jnp.isfinite(value + gradient.sum() + hessian.sum())
        # A tiny step is judged by its slope, since the objective's rounding errors can exceed its gain.
        promised = -times(search.gradient, search.step)
        levelled = (promised < _TINY_GAIN) & (jnp.abs(times(gradient, search.step)) < promised / 2)
        accept = finite & (levelled | (value <= best.value + _ROUNDING * (1 + jnp.abs(value))))
        position, value, gradient, hessian = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old),
            (trial, value, gradient, hessian),
            (best.position, best.value, search.gradient, search.hessian),
        )
        taken = jnp.abs(search.step).max()
        radius = jnp.where(accept, jnp.maximum(search.radius, 2 * taken), taken / 4)

        # Each parameter is damped on its own scale, or one on a plateau would hardly move.
        scale, concave = jnp.abs(diagonal(hessian)), diagonal(hessian) < 0
        damped = hessian + identity * (
            2 * scale * concave + search.damping * (scale + 1e-12 * (1 + scale.max()))
        )
        direction, distance, root = newton_step(gradient, damped)
        definite = jnp.isfinite(direction.sum())
        step = jnp.where(definite, direction * jnp.minimum(1, radius / jnp.abs(direction).max()), 0)
        converged = (search.damping == 0) & ~concave.any() & (distance**2 < tolerance) & jnp.isfinite(value)

        eased = jnp.where(search.damping > _FIRST_DAMPING, search.damping / 4, 0)
        damping = jnp.where(definite, eased, jnp.maximum(16 * search.damping, _FIRST_DAMPING))
        best = Minimum(position, value, root, converged, best.iterations + 1)
        return _Search(best, gradient, hessian, step, damping, radius)

    def unfinished(search: _Search) -> jax.Array:
        return ~search.best.converged & (search.best.iterations < max_iterations)

    zero, identity = jnp.zeros_like(start), jnp.eye(len(start))
    unknown = Minimum(start, jnp.array(jnp.inf), identity, jnp.array(False), jnp.array(0))
    first = _Search(unknown, zero, identity, zero, damping=jnp.array(0.0), radius=jnp.array(4.0))
    last = jax.lax.while_loop(unfinished, improve, first)
    # A converged search's next step is safe without evaluating it, and squares the remaining error.
    step = jnp.where(last.best.converged, last.step, 0)
    return last.best._replace(
        position=last.best.position + step, value=last.best.value + times(last.gradient, step) / 2
    )
