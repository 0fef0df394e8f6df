"""Importance sampling of one unit's posterior, from a Student's t that is fitted to it as it goes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.numerics.linalg import diagonal, inverse_root, times
from countzoo.numerics.noise import normal, substream, uniform
from countzoo.numerics.special import log
from countzoo.numerics.trees import select

_DF = 6
_SCALE = 0.9
"""Of the t, in the target's sds. Its own sd is then a tenth larger than the target's."""
_GOOD_SHARE = 0.3
_MOST_ROUNDS = 8


class Proposal(NamedTuple):
    mean: Array
    whitener: Array
    """The upper-triangular W with W W' the inverse covariance."""
    root: Array
    """The inverse of W'."""

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Proposal":
        whitener = inverse_root(covariance)
        return cls(mean, whitener, covariance @ whitener)

    @classmethod
    def like(cls, draws: Array) -> "Proposal":
        centred = draws - draws.mean(axis=0)
        return cls.of(draws.mean(axis=0), centred.T @ centred / len(draws))

    def draw(self, stream: Array, count: int) -> Array:
        chi_square = -2 * log(uniform(substream(stream, 0), (_DF // 2, count)).prod(axis=0))
        noise = normal(substream(stream, 1), (count, len(self.mean)))
        return self.mean + (_SCALE * jnp.sqrt(_DF / chi_square)[:, None] * noise) @ self.root.T

    def log_density(self, points: Array) -> Array:
        """Up to a constant that depends on the dimension alone."""
        white = (points - self.mean) @ self.whitener / _SCALE
        return log(diagonal(self.whitener)).sum() - (_DF + len(self.mean)) / 2 * log(
            1 + times(white, white) / _DF
        )


class Sample(NamedTuple):
    proposal: Proposal
    points: Array
    values: Array
    """What `evaluate` gave, as points x anything."""
    ess: Array


def effective_size(log_weights: Array) -> Array:
    weights = jax.nn.softmax(log_weights)
    return jnp.nan_to_num(1 / times(weights, weights))


def adapt(
    evaluate: Callable[[Array], Array], mix: Array, proposal: Proposal, stream: Array, count: int
) -> Sample:
    """The best of a few rounds of draws, each from a proposal with the moments that the last round found.

    The target's log density is `evaluate(points) @ mix`, so that a sample can serve other mixes too.
    """
    size = len(proposal.mean)
    # A covariance has many entries to learn, so in many dimensions the last one counts for more.
    inertia, enough = size**2 / 4, min(max(40, 3 * size), count / 4)

    def advance(carried: tuple[Sample, Proposal, Array]) -> tuple[Sample, Proposal, Array]:
        best, proposal, rounds = carried
        points = proposal.draw(substream(stream, rounds), count)
        values = evaluate(points)
        log_weights = defined(times(values, mix)) - proposal.log_density(points)
        sample = Sample(proposal, points, values, effective_size(log_weights))

        # Weights that a few draws hold are flattened, and then lead only part of the way.
        powers = 0.5 ** jnp.arange(10)[:, None]
        sizes = jax.vmap(effective_size)(powers * log_weights)
        chosen = jnp.argmax((sizes >= enough).at[-1].set(True))
        weights, share = (
            jax.nn.softmax(powers[chosen] * log_weights),
            sizes[chosen] / (sizes[chosen] + inertia),
        )
        mean = weights @ points
        spread = (points - mean).T @ (weights[:, None] * (points - mean))
        moved = Proposal.of(mean, share * spread + (1 - share) * proposal.root @ proposal.root.T)
        moved = select(jnp.isfinite(moved.root).all(), moved, proposal)
        return select(sample.ess > best.ess, sample, best), moved, rounds + 1

    points = jnp.zeros((count, size))
    nothing = Sample(proposal, points, jnp.full((count, len(mix)), jnp.nan), jnp.array(0.0))
    return jax.lax.while_loop(
        lambda carried: (carried[0].ess < _GOOD_SHARE * count) & (carried[2] < _MOST_ROUNDS),
        advance,
        (nothing, proposal, jnp.array(0)),
    )[0]


def defined(log_density: Array) -> Array:
    """A point so far out that its density cannot be computed has none."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
