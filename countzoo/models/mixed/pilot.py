"""A rough fit by penalised quasi-likelihood (Schall 1991): starting values, and each gene's anchor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.blocks import Curvature
from countzoo.models.mixed.likelihood import Gene, Layout, Parameters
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


class Round(NamedTuple):
    predictor: jax.Array
    effects: jax.Array
    """Times L. With the coefficients they give the predictor."""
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
    """A `brief` anchor is the effects of a `Round`, in place of its predictor."""
    data = {name: values for name, values in units.items() if not name.startswith("spread_")}
    return Pilot(*map_units(_fit_gene, data, (layout, brief), widest=16, label="Starting values"))


def _fit_gene(unit: Tree, shared: Tree) -> Tree:
    layout, brief = shared
    gene, last = rough_fit(layout, unit)
    return last.effects if brief else last.predictor, starting_sites(gene, last.at)


def starting_sites(gene: Gene, at: Parameters) -> dict[str, jax.Array]:
    start = {"coef": at.coef, "cv": at.cv, "scale": at.scale}
    if shears := gene.layout.shear_places.shape[2]:
        start["shear"] = jnp.zeros(shears)
    if gene.background_size is not None:
        start["background"] = jnp.ones(())
    return start


def step_from(gene: Gene, at: Parameters, predictor: jax.Array) -> Step:
    slopes = gene.slopes(at, predictor)
    # The observed weight overshoots from above the counts, and the expected one from below.
    weights = jnp.maximum(slopes.second, slopes.expected)
    loadings, curvature = gene.with_coefficients(at, weights)
    solution = curvature.solve(loadings.collect(weights * predictor - slopes.first))
    move = loadings.predict(solution) - predictor
    return Step(solution, move, jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max()), curvature)


def rough_fit(layout: Layout, unit: Tree) -> tuple[Gene, Round]:
    """Inside a kernel. A sample of size zero only fills a place."""
    counts, size, samples = unit["counts"], len(layout.fixed), jnp.isfinite(unit["log_size"]).sum()
    signal = jnp.maximum((counts - unit.get("background_size", 0)).sum(), 0.5 + counts.sum() / 20)
    gene = Gene(
        layout, anchor=jnp.full(len(counts), jnp.log(signal / jnp.exp(unit["log_size"]).sum())), **unit
    )

    def refine(last: Round) -> Round:
        predictor, effects, at, number, _ = last
        solution, move, share, curvature = step_from(gene, at, predictor)
        predictor += share * move
        effects += share * (layout.loadings(at).scaled(solution[:-size]) - effects)

        # Each variance is multiplied by its sum of squares over the degrees of freedom behind that.
        used = jnp.maximum(layout.column_sums(1 - curvature.variances()), 1e-12)
        mean = gene.mean(at, predictor)
        damped = 1 / (1 + at.dispersion * mean)
        residual_share = jnp.maximum(1 - (used.sum() + size) / samples, 0.05)
        excess = (((counts - mean) * damped) ** 2).sum() / (residual_share * (mean * damped).sum())

        def rescaled(value: jax.Array, ratio: jax.Array) -> jax.Array:
            return value * jnp.where(number < _ROUNDS_AT_FIRST_VARIANCES, 1, jnp.clip(ratio, 0.25, 4))

        new = at._replace(
            coef=at.coef + share * (solution[-size:] - at.coef),
            cv=jnp.sqrt(jnp.clip(rescaled(at.dispersion, excess), *_DISPERSIONS)),
            scale=jnp.clip(jnp.sqrt(rescaled(at.scale**2, layout.column_sums(solution**2) / used)), *_SCALES),
        )
        change = jnp.abs(jnp.hstack([jnp.abs(move).max(), new.cv - at.cv, new.scale - at.scale])).max()
        return Round(predictor, effects, new, number + 1, change)

    def unsettled(last: Round) -> jax.Array:
        early = last.number <= _ROUNDS_AT_FIRST_VARIANCES
        return early | ((last.change > _TOLERANCE) & (last.number < _MAX_ROUNDS))

    scale = jnp.full(len(layout.shear_places), 0.5)
    first = Parameters(jnp.eye(size)[0] * gene.anchor[0], jnp.array(0.4), scale, background=jnp.array(1.0))
    effects = jnp.zeros(layout.loadings(first).size)
    return gene, jax.lax.while_loop(
        unsettled, refine, Round(gene.anchor, effects, first, jnp.array(0), jnp.array(0.0))
    )
