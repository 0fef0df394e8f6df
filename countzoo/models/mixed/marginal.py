"""Laplace's approximation to the integral over a gene's effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.models.mixed.blocks import Curvature
from countzoo.models.mixed.gene import Gene, Parameters
from countzoo.numerics.chunks import select
from countzoo.numerics.linalg import times

_TOLERANCE = 1e-10
_MAX_PASSES = 40
_LONGEST_MOVE = 3.0


class _Search(NamedTuple):
    effects: jax.Array
    value: jax.Array
    step: jax.Array
    squared_distance: jax.Array
    passes: jax.Array


def conditional_mode(gene: Gene, at: Parameters) -> jax.Array:
    """The most probable effects given the parameters, by Newton steps with halving; NaN if not found."""
    loadings, fixed = gene.layout.loadings(at), gene.fixed_part(at)

    def improve(search: _Search) -> _Search:
        effects = search.effects + search.step
        predictor = fixed + loadings.predict(effects)
        value = gene.misfit(at, predictor).sum() + times(effects, effects) / 2
        slopes = gene.slopes(at, predictor)
        gradient = loadings.collect(slopes.first) + effects
        step = -Curvature(loadings, slopes.second).solve(gradient)
        if gene.background_size is not None:
            # Below the background the likelihood is not concave.
            step = jnp.where(
                jnp.isfinite(step.sum()), step, -Curvature(loadings, slopes.weight).solve(gradient)
            )
        shortening = jnp.minimum(1, _LONGEST_MOVE / jnp.abs(loadings.predict(step)).max())
        moved = _Search(effects, value, shortening * step, -times(gradient, step), search.passes)
        better = value <= search.value + 1e-9 * (1 + jnp.abs(value))
        return select(better, moved, search._replace(step=search.step / 2))._replace(passes=search.passes + 1)

    start, unknown = gene.approximate_effects(at)[0], jnp.array(jnp.inf)
    last = jax.lax.while_loop(
        lambda search: (search.squared_distance > _TOLERANCE) & (search.passes < _MAX_PASSES),
        improve,
        _Search(jnp.zeros_like(start), unknown, start, unknown, jnp.array(0)),
    )
    return jnp.where(last.squared_distance <= _TOLERANCE, last.effects + last.step, jnp.nan)


def integrated_misfit(gene: Gene, at: Parameters, nearby_mode: jax.Array) -> jax.Array:
    """-log of the integral of exp(-misfit) over the effects' prior, given the mode at parameters close by.

    One Newton step carries the mode over to these parameters. A second does not move it, but gives it
    its derivative, so that the search itself is never differentiated.
    """
    effects = jax.lax.stop_gradient(_newton_step(gene, at, nearby_mode))
    effects = _newton_step(gene, at, effects)
    loadings = gene.layout.loadings(at)
    predictor = gene.fixed_part(at) + loadings.predict(effects)
    curvature = Curvature(loadings, gene.slopes(at, predictor).weight)
    return gene.misfit(at, predictor).sum() + times(effects, effects) / 2 - curvature.log_volume()


def _newton_step(gene: Gene, at: Parameters, effects: jax.Array) -> jax.Array:
    loadings = gene.layout.loadings(at)
    slopes = gene.slopes(at, gene.fixed_part(at) + loadings.predict(effects))
    curvature = Curvature(*jax.lax.stop_gradient((loadings, slopes.second)))
    return effects - curvature.solve(loadings.collect(slopes.first) + effects)
