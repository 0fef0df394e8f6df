"""Each gene's log-likelihood as a function of its log fold change: tabulated once, then interpolated."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units, take
from countzoo.models.two_group.marginal_likelihood import (
    GammaVariable,
    Nodes,
    gene_arguments,
    narrowed,
    place_nodes,
)
from countzoo.models.two_group.pilot import Pilot
from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.noise import pick, substream, uniform
from countzoo.numerics.special import arcsinh, sinh
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

KNOTS = 33
_REACH = 12.0
"""How far the knots go beyond both the estimate and zero. Past them a curve is taken as level."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curves:
    """Knots lie at centre + scale * sinh(step * (-16, ..., 16)): dense at the peak, however sharp it is."""

    centre: Array
    scale: Array
    step: Array
    values: Array
    """Classes x knots, a class being one prior on the level. The largest is zero."""
    slopes: Array

    def __call__(self, changes: Array) -> Array:
        """One gene's, as classes x changes, by cubic Hermite interpolation; exact for a normal likelihood."""
        half = KNOTS // 2
        distance = (changes - self.centre) / self.scale
        # Single precision finds the piece at a third of the cost. It can err only where two pieces meet.
        place = arcsinh(jax.lax.stop_gradient(distance).astype(jnp.float32)) / self.step.astype(jnp.float32)
        piece = jnp.clip(jnp.floor(place), -half, half - 1)
        left, right = sinh(self.step * piece), sinh(self.step * (piece + 1))
        t, width = jnp.clip((distance - left) / (right - left), 0, 1), (right - left) * self.scale
        index = piece.astype(jnp.int32) + half
        low, high, low_slope, high_slope = (
            jnp.take(table, index + side, axis=-1, mode="clip")
            for table in (self.values, self.slopes)
            for side in (0, 1)
        )
        rise = high - low
        bend = (1 - t) * (low_slope * width - rise) - t * (high_slope * width - rise)
        return low + t * (rise + (1 - t) * bend)


@dataclass(frozen=True)
class LevelPrior:
    """A Gamma prior on `variable` for each class of genes."""

    variable: GammaVariable
    shapes: np.ndarray
    rates: np.ndarray


def tabulate(pilot: Pilot, prior: LevelPrior, likeliest: np.ndarray) -> Curves:
    """`likeliest` is each gene's class, whose prior helps to place the nodes."""
    genes = gene_arguments(pilot) | {"error": pilot.error, "class": likeliest}
    return map_units(gene_curves, genes, _shared(pilot, prior), widest=16, label="Integrating")


def gene_curves(gene: Tree, shared: Tree) -> Curves:
    scale = 2 * gene["error"]
    step = arcsinh((_REACH + jnp.abs(gene["estimate"])) / scale) / (KNOTS // 2)
    changes = gene["estimate"] + scale * sinh(step * (jnp.arange(KNOTS) - KNOTS // 2))
    values, slopes = _integrals(_nodes(gene, shared, changes, gene["class"]), changes, shared)
    widening = jnp.sqrt(shared["inflation"])
    return Curves(gene["estimate"], scale * widening, step, values - values.max(), slopes / widening)


def _integrals(nodes: Nodes, changes: Array, shared: Tree) -> tuple[Array, Array]:
    """Classes x changes: the logarithm of the sum over the nodes, and its slope.

    Alphas are added in a loop and levels slice by slice, since XLA's own sums would fill no SIMD lanes.
    """
    variable, shapes, rates = shared["variable"], shared["shapes"][:, None], shared["rates"][:, None]

    def add_alpha(index: Array, sums: Tree) -> Tree:
        log_level, log_term, slope = (each[:, index, None] for each in nodes[1:])
        log_value = variable.log_value(log_level, changes, nodes.log_alpha[index])
        terms = log_term + log_gamma_density(log_value, shapes, rates)
        if variable.change:
            slope += variable.change * (shapes - rates * jnp.exp(log_value))
        largest = functools.reduce(jnp.maximum, jnp.unstack(terms), sums[0])
        weights, kept = jnp.exp(terms - largest), jnp.exp(sums[0] - largest)
        total, moment = (sum(jnp.unstack(each)) for each in (weights, weights * slope))
        return largest, kept * sums[1] + total, kept * sums[2] + moment

    nothing = jnp.zeros((len(shapes), len(changes)))
    first = nothing - jnp.inf, nothing, nothing
    largest, total, moment = jax.lax.fori_loop(0, len(nodes.log_alpha), add_alpha, first)
    return largest + jnp.log(total), moment / total


def draw_nuisance(
    pilot: Pilot, prior: LevelPrior, rows: np.ndarray, streams: np.ndarray, draws: Arrays
) -> Arrays:
    """The level and the alpha that go with `draws` of "change" and "class", which are genes x draws."""
    genes = take(gene_arguments(pilot), rows) | draws | {"stream": streams}
    return map_units(_draw_nuisance, genes, _shared(pilot, prior), widest=1, label="Drawing")


def _draw_nuisance(gene: Tree, shared: Tree) -> Tree:
    """A node drawn by its weight. Each draw has its nodes moved at random, which makes it continuous."""
    changes, classes = narrowed(gene["change"], gene["estimate"], shared["inflation"]), gene["class"]
    chances = uniform(substream(gene["stream"], 1), (3, len(changes)))
    nodes = _nodes(gene, shared, changes, classes, chances[:2] - 0.5)
    log_value = shared["variable"].log_value(nodes.log_level, changes, nodes.log_alpha)
    terms = nodes.log_term + log_gamma_density(log_value, shared["shapes"][classes], shared["rates"][classes])
    chosen = pick(terms.reshape(-1, len(changes)).T, chances[2]), jnp.arange(len(changes))

    def at_chosen(logs: Array) -> Array:
        return jnp.exp(jnp.broadcast_to(logs, terms.shape).reshape(-1, len(changes))[chosen])

    return {"level": at_chosen(nodes.log_level), "alpha": at_chosen(nodes.log_alpha)}


def _shared(pilot: Pilot, prior: LevelPrior) -> Tree:
    return vars(prior) | {"side": pilot.genes.design[:, 1], "inflation": np.float64(pilot.inflation)}


def _nodes(gene: Tree, shared: Tree, changes: Array, classes: Array, offsets: Tree = (0.0, 0.0)) -> Nodes:
    shape, rate = shared["shapes"][classes], shared["rates"][classes]
    return place_nodes(gene, shared["side"], changes, shared["variable"], shape, rate, offsets)
