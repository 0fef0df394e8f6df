"""Sums over the cells: from each cell's derivatives to the gradient and Hessian of a pair's parameters.

Parameters come in *parts*. A part reaches a cell through one number: coefficients through their predictor,
and a scalar such as an effect through itself. So a cell has a derivative for each part, however many
covariates there are, and the covariates enter only when the cells are summed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.numerics.trees import Tree

_TALLIED = 1024


class Terms(NamedTuple):
    """Each cell's misfit, and its derivatives by each part and by each two parts."""

    misfit: Array
    slopes: list[Array]
    curvatures: list[list[Array]]
    """The lower triangle."""


def mixed(unperturbed: Terms, perturbed: Terms, membership: Array) -> Terms:
    return jax.tree.map(lambda low, high: (1 - membership) * low + membership * high, unperturbed, perturbed)


def joined(several: Sequence[Terms]) -> Terms:
    """The sum of misfits that share no part."""
    slopes: list[Array] = []
    curvatures: list[list[Array]] = []
    for terms in several:
        curvatures += [[jnp.zeros(())] * len(slopes) + row for row in terms.curvatures]
        slopes += terms.slopes
    return Terms(sum((terms.misfit for terms in several), jnp.zeros(())), slopes, curvatures)


def summed(terms: Terms, designs: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian. A part's design is its parameters x cells; a scalar's is all ones."""
    lower = [
        [_weighted_product(designs[i], designs[j], weights) for j, weights in enumerate(row)]
        for i, row in enumerate(terms.curvatures)
    ]
    parts = range(len(designs))
    hessian = jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in parts] for i in parts])
    gradient = [_times(design, slope) for design, slope in zip(designs, terms.slopes, strict=True)]
    return terms.misfit.sum(), jnp.concatenate(gradient), hessian


def _times(design: Array, weights: Array) -> Array:
    return design @ jnp.broadcast_to(weights, design.shape[1:])


def _weighted_product(left: Array, right: Array, weights: Array) -> Array:
    """left diag(weights) right'. A design of one row is all ones, since there is always an intercept."""
    if len(left) == 1:
        return _times(right, weights)[None]
    if len(right) == 1:
        return _times(left, weights)[:, None]
    # XLA multiplies two such flat matrices several times more slowly than it does this.
    return jax.lax.map(lambda row: right @ (row * weights), left)


class Tally(NamedTuple):
    """Readings in tiles, of which the first has each small count once, weighted by its number of cells."""

    values: Array
    weights: Array
    tiles: Array
    """How many have any weight. Mostly that is the first alone."""

    @classmethod
    def of(cls, y: Array, *, counts: bool, weights: Array | None = None) -> "Tally":
        weights = jnp.ones(len(y)) if weights is None else weights
        if not counts:
            return cls(y[None], weights[None], jnp.array(1))
        width = min(_TALLIED, len(y))
        large, filling = y >= width, jnp.zeros(-len(y) % width)
        cells = jnp.zeros(width).at[y.astype(int)].add(weights, mode="drop")
        values = jnp.concatenate([jnp.arange(width), y, filling]).reshape(-1, width)
        tiled = jnp.concatenate([cells, large * weights, filling]).reshape(-1, width)
        return cls(values, tiled, jnp.where(large.any(), len(values), 1))

    def sum(self, function: Callable[[Array], Tree]) -> Tree:
        """Over the cells, of an elementwise function of their readings."""

        def add(tile: Array, totals: Tree) -> Tree:
            return jax.tree.map(
                lambda total, terms: total + self.weights[tile] @ terms, totals, function(self.values[tile])
            )

        zeros = jax.tree.map(lambda _: jnp.zeros(()), jax.eval_shape(function, self.values[0]))
        return jax.lax.fori_loop(0, self.tiles, add, zeros)
