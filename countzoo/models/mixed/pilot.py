"""A rough fit by penalised quasi-likelihood (Schall 1991): starting values, and each gene's anchor."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.blocks import Curvature
from countzoo.models.mixed.likelihood import Gene, Layout, Parameters
from countzoo.models.mixed.pooled import as_gene
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_MAX_ROUNDS = 30
_TOLERANCE = 1e-3
_ROUNDS_AT_FIRST_VARIANCES = 4
_LONGEST_MOVE = 1.5
# Zero is a stationary point for each of these, from which no search would move.
_SCALES, _DISPERSIONS = (0.03, 3.0), (1e-4, 10.0)


class Pilot(NamedTuple):
    anchor: np.ndarray
    start: Arrays


class _Round(NamedTuple):
    predictor: jax.Array
    effects: jax.Array
    at: Parameters
    number: jax.Array
    change: jax.Array


class Step(NamedTuple):
    """Towards the most probable effects and coefficients, which `solution` has in that order."""

    solution: jax.Array
    move: jax.Array
    """Of the predictor."""
    share: jax.Array
    """How much of it is safe to take."""
    curvature: Curvature


def pilot_fit(layout: Layout, units: Arrays, *, brief: bool = False) -> Pilot:
    """A `brief` anchor is the effects times L, which with the coefficients give the predictor."""
    data = {name: values for name, values in units.items() if not name.startswith("spread_")}
    return Pilot(*map_units(_fit_gene, data, (layout, brief), widest=16, label="Starting values"))


def step_from(gene: Gene, at: Parameters, predictor: jax.Array) -> Step:
    slopes = gene.slopes(at, predictor)
    # The observed weight overshoots from above the counts, and the expected one from below.
    weights = jnp.maximum(slopes.second, slopes.expected)
    loadings, curvature = gene.with_coefficients(at, weights)
    pull = loadings.collect(weights * predictor - slopes.first)
    solution = curvature.solve(pull.at[-len(at.coef) :].add(gene.beyond_predictor(at)[1]))
    move = loadings.predict(solution) - predictor
    return Step(solution, move, jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max()), curvature)


def level_start(layout: Layout, unit: Tree) -> tuple[Gene, Parameters]:
    """The gene with the same anchor in all samples, and parameters that go with that."""
    gene = as_gene(layout, anchor=None, **unit)
    counts = gene.counts
    signal = jnp.maximum((counts - unit.get("background_size", 0)).sum(), 0.5 + counts.sum() / 20)
    level, scale = jnp.log(signal / gene.sizes()[1]), jnp.full(len(layout.shear_places), 0.5)
    first = Parameters(
        jnp.eye(len(layout.fixed))[0] * level, jnp.array(0.4), scale, background=jnp.array(1.0)
    )
    return replace(gene, anchor=jnp.full(counts.shape[-1], level)), first


def _fit_gene(unit: Tree, shared: Tree) -> Tree:
    layout, brief = shared
    gene, first = level_start(layout, unit)
    size, (samples, _) = len(layout.fixed), gene.sizes()

    def refine(last: _Round) -> _Round:
        predictor, effects, at, number, _ = last
        solution, move, share, curvature = step_from(gene, at, predictor)
        predictor += share * move
        effects += share * (layout.loadings(at).scaled(solution[:-size]) - effects)

        # Each variance is multiplied by its sum of squares over the degrees of freedom behind that.
        used = jnp.maximum(layout.column_sums(1 - curvature.variances()), 1e-12)
        residual_share = jnp.maximum(1 - (used.sum() + size) / samples, 0.05)
        excess = gene.excess_spread(at, predictor) / residual_share

        def rescaled(value: jax.Array, ratio: jax.Array) -> jax.Array:
            return value * jnp.where(number < _ROUNDS_AT_FIRST_VARIANCES, 1, jnp.clip(ratio, 0.25, 4))

        new = at._replace(
            coef=at.coef + share * (solution[-size:] - at.coef),
            cv=jnp.sqrt(jnp.clip(rescaled(at.dispersion, excess), *_DISPERSIONS)),
            scale=jnp.clip(jnp.sqrt(rescaled(at.scale**2, layout.column_sums(solution**2) / used)), *_SCALES),
        )
        change = jnp.abs(jnp.hstack([move, new.cv - at.cv, new.scale - at.scale])).max()
        return _Round(predictor, effects, new, number + 1, change)

    def unsettled(last: _Round) -> jax.Array:
        early = last.number <= _ROUNDS_AT_FIRST_VARIANCES
        return early | ((last.change > _TOLERANCE) & (last.number < _MAX_ROUNDS))

    effects = jnp.zeros(layout.loadings(first).size)
    predictor, effects, at, _, _ = jax.lax.while_loop(
        unsettled, refine, _Round(gene.anchor, effects, first, jnp.array(0), jnp.array(0.0))
    )
    start = {"coef": at.coef, "cv": at.cv, "scale": at.scale}
    if shears := layout.shear_places.shape[2]:
        start["shear"] = jnp.zeros(shears)
    if gene.background_size is not None:
        start["background"] = jnp.ones(())
    return effects if brief else predictor, start
