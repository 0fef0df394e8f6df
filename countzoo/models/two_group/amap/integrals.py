"""AMAP's integrals over the log fold change, on cells of each gene's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units
from countzoo.models.two_group.amap.effect_prior import GRID, Effects
from countzoo.models.two_group.hypotheses import Changes, Hypothesis
from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.numerics.noise import normal, substream, uniform
from countzoo.numerics.special import arcsinh
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_CELLS, _STEP = 400, 0.1
_WIDEST = 0.8
"""Cells grow from a tenth of the gene's error at its estimate to `_STEP` times this: below any prior's sd."""


def gather(curves: Curves, class_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two fields of `Evidence`."""

    def onto_grid(block: Tree) -> Tree:
        at_zero, mass, middle = block
        place = np.interp(middle, GRID, np.arange(len(GRID)) * (1 - 1e-12))
        below = place.astype(int)
        index = (below + len(GRID) * np.arange(len(mass))[:, None]).ravel()
        upper, size = (mass * (place - below)).ravel(), len(mass) * len(GRID)
        gathered = np.bincount(index, mass.ravel() - upper, size) + np.bincount(index + 1, upper, size)
        return at_zero, gathered.reshape(len(mass), -1)

    return map_units(_likelihood, curves, class_weights, widest=64, reduce=onto_grid)


def summarise(curves: Curves, effects: Effects, hypothesis: Hypothesis) -> Arrays:
    return map_units(_changes, curves, _prior(effects), widest=64, reduce=hypothesis.columns)


def draw_changes(curves: Curves, effects: Effects, streams: np.ndarray, count: int) -> Arrays:
    """Genes x draws of the change, the abundance class and the effect class, and a normal to spare."""
    return map_units(_draw, (curves, streams), (_prior(effects), count), widest=1)


def _prior(effects: Effects) -> Tree:
    return effects.weights, effects.means[1:, None], effects.sds[1:, None]


def _cells(curve: Curves) -> tuple[Array, Array, Array, Array]:
    """Their edges, middles and weights; and the likelihood at zero and then at the middles."""
    ratio = jnp.minimum(curve.scale / (2 * _WIDEST), 1)
    place = _STEP * (np.arange(2 * _CELLS + 1) - _CELLS) / 2
    points = curve.centre + _WIDEST * arcsinh(ratio * np.sinh(place))
    width = _STEP * _WIDEST * ratio * np.cosh(place[1::2]) / jnp.hypot(1, ratio * np.sinh(place[1::2]))
    return points[::2], points[1::2], width, jnp.exp(curve(jnp.append(0, points[1::2])))


def _likelihood(curve: Curves, class_weights: Array) -> Tree:
    _, middle, width, likelihood = _cells(curve)
    mixed = (class_weights[:, None] * likelihood).sum(axis=0)
    return mixed[0], mixed[1:] * width, middle


def _joint(curve: Curves, prior: Tree) -> tuple[Array, Array, Array]:
    """The posterior as abundance class at zero, and as abundance class x normal x cell; and the edges."""
    weights, means, sds = prior
    edges, middle, width, likelihood = _cells(curve)
    normals = jax.scipy.stats.norm.pdf(middle, means, sds) * width
    at_zero, mass = weights[:, 0] * likelihood[:, 0], weights[:, 1:, None] * normals * likelihood[:, None, 1:]
    total = at_zero.sum() + mass.sum(axis=(0, 1)).sum()
    return at_zero / total, mass / total, edges


def _changes(curve: Curves, prior: Tree) -> Changes:
    at_zero, mass, edges = _joint(curve, prior)
    return Changes(at_zero.sum(), mass.sum(axis=(0, 1)), edges[:-1], edges[1:])


def _draw(gene: Tree, shared: Tree) -> Tree:
    (curve, stream), (prior, count) = gene, shared
    at_zero, mass, edges = _joint(curve, prior)
    table = jnp.concatenate([jnp.zeros_like(mass[:, :1]).at[:, 0, 0].set(at_zero), mass], axis=1)
    chances = uniform(substream(stream, 0), (2, count))
    chosen = jnp.searchsorted(table.ravel().cumsum()[:-1], chances[0])
    abundance, effect, cell = jnp.unravel_index(chosen, table.shape)
    change = jnp.where(effect > 0, edges[cell] + chances[1] * (edges[cell + 1] - edges[cell]), 0)
    return {
        "change": change,
        "class": abundance,
        "effect_class": effect,
        "spare": normal(substream(stream, 2), (count,)),
    }
