"""Each gene's posterior, from draws of the distribution of fold changes. No gene's own draws are kept.

Given that distribution, a gene sits at table k with probability weight_k L(change_k), normalised. Averaging
this over draws is the same for every backend and null, and has less noise than counting seats.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from countzoo.engine.chunks import map_units
from countzoo.models.two_group.dp.metropolis import likelihoods_from
from countzoo.models.two_group.hypotheses import Changes, Hypothesis
from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.numerics.noise import pick, substream, uniform
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_WIDEST_CELL = 0.01
_CELLS_PER_ERROR = 8
_NEGLIGIBLE = 1e-12


def summarise(curves: Curves, weights: np.ndarray, changes: np.ndarray, hypothesis: Hypothesis) -> Arrays:
    """`weights` and `changes` are draws x tables. Tables are gathered into cells far finer than any curve."""
    width = min(_WIDEST_CELL, curves.scale.min() / 2 / _CELLS_PER_ERROR)
    draw, table = np.nonzero(weights[:, 1:] > _NEGLIGIBLE)
    cells, cell = np.unique(np.floor(changes[draw, table + 1] / width), return_inverse=True)
    in_cells = sparse.csr_array((weights[draw, table + 1], (draw, cell)), (len(weights), len(cells)))
    # Padded, so that the program's shape recurs.
    points = np.resize(np.r_[0, (cells + 0.5) * width], 1 << len(cells).bit_length())

    def columns(block: np.ndarray) -> Arrays:
        at_zero, likelihoods = block[:, 0], block[:, 1 : len(cells) + 1]
        inverse = 1 / (len(weights) * (np.outer(weights[:, 0], at_zero) + in_cells @ likelihoods.T))
        mass = likelihoods * (in_cells.T @ inverse).T
        edges = cells[None] * width
        return hypothesis.columns(Changes(at_zero * (weights[:, 0] @ inverse), mass, edges, edges + width))

    return map_units(_likelihoods, curves, points, widest=32, reduce=columns, label="Summarising")


def smoothed_prior(weights: np.ndarray, changes: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the draws as one draw, with each cluster but the null spread into a normal of this sd."""
    step, used = max(sd / _CELLS_PER_ERROR, _WIDEST_CELL / 4), weights[:, 1:] > _NEGLIGIBLE
    places, reach = np.rint(changes[:, 1:][used] / step).astype(int), 4 * _CELLS_PER_ERROR
    first = places.min(initial=0) - reach
    mass = np.pad(np.bincount(places - first, weights[:, 1:][used]), (0, reach))
    smooth = np.r_[weights[:, 0].sum(), gaussian_filter1d(mass, sd / step, output=float)] / len(weights)
    return smooth[None], np.r_[0, (first + np.arange(len(mass))) * step][None]


def draw_changes(curves: Curves, weights: np.ndarray, changes: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """Genes x draws."""
    return map_units(_draw, (curves, streams), (weights, changes), widest=1)


def _likelihoods(curve: Curves, changes: Array) -> Array:
    return likelihoods_from(curve(changes)[0])


def _draw(gene: Tree, shared: Tree) -> Array:
    (curve, stream), (weights, changes) = gene, shared
    table = pick(jnp.log(weights) + curve(changes)[0], uniform(substream(stream, 0), (len(weights),)))
    return changes[jnp.arange(len(weights)), table]
