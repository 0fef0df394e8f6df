"""The No-U-Turn transition (Hoffman and Gelman 2014; multinomial form of Betancourt 2017), step by step.

NumPyro's NUTS builds a whole tree per call, so under `vmap` every chain waits for the deepest tree at every
draw. Here a call makes one leapfrog step, and a chain whose tree has ended begins its next one at once.

Momenta are whitened by `root`, a root of the posterior covariance. The tree always grows at its `front`:
to grow the other way, the two ends are exchanged and time is reversed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.numerics.linalg import times
from countzoo.numerics.special import logaddexp
from countzoo.numerics.trees import select

_DIVERGENT_ENERGY = 1000.0


class Point(NamedTuple):
    position: jax.Array
    potential: jax.Array
    gradient: jax.Array


class _End(NamedTuple):
    position: jax.Array
    gradient: jax.Array
    momentum: jax.Array


class _Span(NamedTuple):
    """A run of leaves: one of them chosen by weight, their total weight and their summed momenta."""

    chosen: Point
    log_weight: jax.Array
    momentum_sum: jax.Array


class Trajectory(NamedTuple):
    front: _End
    back: _End
    tree: _Span
    branch: _Span
    """The doubling under way, which joins the tree only if no part of it turns back."""
    first_momenta: jax.Array
    sums_before: jax.Array
    """For the open part of the branch of each size 2, 4, ...: its first momentum, and the sum before it."""
    steps: jax.Array
    energy: jax.Array
    acceptance_sum: jax.Array
    diverged: jax.Array
    ended: jax.Array


def begin(point: Point, momentum: jax.Array, max_depth: int) -> Trajectory:
    end = _End(point.position, point.gradient, momentum)
    marks = jnp.zeros((max_depth - 1, len(momentum)))
    zero, no = jnp.array(0.0), jnp.array(False)
    energy = point.potential + (momentum**2).sum() / 2
    tree = _Span(point, zero, momentum)
    return Trajectory(end, end, tree, _empty(point), marks, marks, jnp.int32(0), energy, zero, no, no)


def extend(
    path: Trajectory,
    evaluate: Callable[[jax.Array], Point],
    root: jax.Array,
    step_size: jax.Array,
    uniforms: jax.Array,
) -> Trajectory:
    """Add one leaf, using three uniform numbers. Once `ended`, the draw is `tree.chosen`."""
    point, front = _leapfrog(path.front, evaluate, root, step_size)
    log_weight = path.energy - point.potential - (front.momentum**2).sum() / 2
    log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
    diverged = log_weight < -_DIVERGENT_ENERGY
    branch = _join(path.branch, _Span(point, log_weight, front.momentum), uniforms[0], favour_new=False)

    # A branch starts when the tree has 2^d leaves, so the count of steps gives a leaf's place in it.
    steps = path.steps + 1
    sizes = 2 ** jnp.arange(1, len(path.first_momenta) + 1, dtype=jnp.int32)
    opens = (steps & (sizes - 1) == 0)[:, None]
    first_momenta = jnp.where(opens, front.momentum, path.first_momenta)
    sums_before = jnp.where(opens, path.branch.momentum_sum, path.sums_before)
    closes = ((steps + 1) & (sizes - 1) == 0) & (sizes <= steps)
    turned = closes & _turns(first_momenta, front.momentum, branch.momentum_sum - sums_before)
    failed = diverged | turned.any()

    doubled = (steps & (steps + 1) == 0) & ~failed
    tree = select(doubled, _join(path.tree, branch, uniforms[1], favour_new=True), path.tree)
    finished = _turns(path.back.momentum, front.momentum, tree.momentum_sum) | (steps + 1 >= 2 * sizes[-1])
    reversed_tree = tree._replace(momentum_sum=-tree.momentum_sum)
    front, back, tree = select(
        doubled & (uniforms[2] < 0.5),
        (_reversed(path.back), _reversed(front), reversed_tree),
        (front, path.back, tree),
    )
    return Trajectory(
        front,
        back,
        tree,
        select(doubled, _empty(point), branch),
        first_momenta,
        sums_before,
        steps,
        path.energy,
        path.acceptance_sum + jnp.exp(jnp.minimum(log_weight, 0)),
        diverged,
        ended=failed | (doubled & finished),
    )


def _leapfrog(
    end: _End, evaluate: Callable[[jax.Array], Point], root: jax.Array, step_size: jax.Array
) -> tuple[Point, _End]:
    momentum = end.momentum - step_size / 2 * times(root.T, end.gradient)
    point = evaluate(end.position + step_size * times(root, momentum))
    momentum -= step_size / 2 * times(root.T, point.gradient)
    return point, _End(point.position, point.gradient, momentum)


def _join(old: _Span, new: _Span, uniform: jax.Array, *, favour_new: bool) -> _Span:
    log_weight = logaddexp(old.log_weight, new.log_weight)
    chance = jnp.exp(new.log_weight - (old.log_weight if favour_new else log_weight))
    chosen = select(uniform < chance, new.chosen, old.chosen)
    return _Span(chosen, log_weight, old.momentum_sum + new.momentum_sum)


def _turns(first: jax.Array, last: jax.Array, momentum_sum: jax.Array) -> jax.Array:
    travelled = momentum_sum - (first + last) / 2
    return ((travelled * first).sum(-1) <= 0) | ((travelled * last).sum(-1) <= 0)


def _empty(placeholder: Point) -> _Span:
    return _Span(placeholder, jnp.array(-jnp.inf), jnp.zeros_like(placeholder.position))


def _reversed(end: _End) -> _End:
    return end._replace(momentum=-end.momentum)
