"""A rough fit by penalised quasi-likelihood (Schall 1991): starting values, and each gene's anchor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units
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


class _Round(NamedTuple):
    predictor: jax.Array
    at: Parameters
    number: jax.Array
    change: jax.Array


def pilot_fit(layout: Layout, units: Arrays) -> Pilot:
    data = {name: values for name, values in units.items() if not name.startswith("spread_")}
    anchor, start = map_units(_fit_gene, data, layout, widest=16, label="Starting values")
    if shears := layout.shear_places.shape[2]:
        start["shear"] = np.zeros((len(anchor), shears))
    if "background_size" in units:
        start["background"] = np.ones(len(anchor))
    return Pilot(anchor, start)


def _fit_gene(unit: Tree, layout: Layout) -> Tree:
    counts, size = unit["counts"], len(layout.fixed)
    signal = jnp.maximum((counts - unit.get("background_size", 0)).sum(), 0.5 + counts.sum() / 20)
    gene = Gene(
        layout, anchor=jnp.full(len(counts), jnp.log(signal / jnp.exp(unit["log_size"]).sum())), **unit
    )

    def refine(last: _Round) -> _Round:
        predictor, at, number, _ = last
        slopes = gene.slopes(at, predictor)
        # The observed weight overshoots from above the counts, and the expected one from below.
        weights = jnp.maximum(slopes.second, slopes.expected)
        loadings, curvature = gene.with_coefficients(at, weights)
        solution = curvature.solve(loadings.collect(weights * predictor - slopes.first))
        move = loadings.predict(solution) - predictor
        share = jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max())
        predictor += share * move

        # Each variance is multiplied by its sum of squares over the degrees of freedom behind that.
        used = jnp.maximum(layout.column_sums(1 - curvature.variances()), 1e-12)
        mean = gene.mean(at, predictor)
        damped = 1 / (1 + at.dispersion * mean)
        residual_share = jnp.maximum(1 - (used.sum() + size) / len(counts), 0.05)
        excess = (((counts - mean) * damped) ** 2).sum() / (residual_share * (mean * damped).sum())

        def rescaled(value: jax.Array, ratio: jax.Array) -> jax.Array:
            return value * jnp.where(number < _ROUNDS_AT_FIRST_VARIANCES, 1, jnp.clip(ratio, 0.25, 4))

        new = at._replace(
            coef=at.coef + share * (solution[-size:] - at.coef),
            cv=jnp.sqrt(jnp.clip(rescaled(at.dispersion, excess), *_DISPERSIONS)),
            scale=jnp.clip(jnp.sqrt(rescaled(at.scale**2, layout.column_sums(solution**2) / used)), *_SCALES),
        )
        change = jnp.abs(jnp.hstack([move, new.cv - at.cv, new.scale - at.scale])).max()
        return _Round(predictor, new, number + 1, change)

    def unsettled(last: _Round) -> jax.Array:
        early = last.number <= _ROUNDS_AT_FIRST_VARIANCES
        return early | ((last.change > _TOLERANCE) & (last.number < _MAX_ROUNDS))

    scale = jnp.full(len(layout.shear_places), 0.5)
    first = Parameters(jnp.eye(size)[0] * gene.anchor[0], jnp.array(0.4), scale, background=jnp.array(1.0))
    anchor, at, _, _ = jax.lax.while_loop(
        unsettled, refine, _Round(gene.anchor, first, jnp.array(0), jnp.array(0.0))
    )
    return anchor, {"coef": at.coef, "cv": at.cv, "scale": at.scale}
