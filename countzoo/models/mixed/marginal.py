"""Laplace's approximation to the integral over a gene's effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from countzoo.models.mixed.blocks import Curvature
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.numerics.linalg import times
from countzoo.numerics.trees import select

_TOLERANCE = 1e-10
_ROUNDING = 1e-13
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
        better = value <= search.value + 1e-9 + _ROUNDING * (gene.counts.sum() + jnp.abs(value))
        return select(better, moved, search._replace(step=search.step / 2))._replace(passes=search.passes + 1)

    start, unknown = gene.approximate_effects(at)[0], jnp.array(jnp.inf)
    last = jax.lax.while_loop(
        lambda search: (search.squared_distance > _TOLERANCE) & (search.passes < _MAX_PASSES),
        improve,
        _Search(jnp.zeros_like(start), unknown, start, unknown, jnp.array(0)),
    )
    return jnp.where(last.squared_distance <= _TOLERANCE, last.effects + last.step, jnp.nan)


class Integral:
    """-log of the integral of exp(-misfit) over the effects' prior, for parameters close to `at`.

    It is the sum of `at_fitted_means` and `remainder`. The first has all the costly logarithms, and depends
    on the dispersion alone.
    """

    def __init__(self, gene: Gene, at: Parameters) -> None:
        self._gene, self._at, self._mode = gene, at, conditional_mode(gene, at)
        self._predictor = gene.predictor(at, self._mode)
        self._curvature = Curvature(gene.layout.loadings(at), gene.slopes(at, self._predictor).second)

    def at_fitted_means(self, nearby: Parameters) -> jax.Array:
        return self._gene.misfit(self._at._replace(cv=nearby.cv), self._predictor).sum()

    def remainder(self, nearby: Parameters) -> jax.Array:
        gene, loadings = self._gene, self._gene.layout.loadings(nearby)
        # One Newton step carries the mode over to these parameters. A second does not move it, but gives it
        # its derivative, so that the search itself is never differentiated.
        first = gene.slopes(nearby, gene.predictor(nearby, self._mode)).first
        effects = stop_gradient(self._mode - self._curvature.solve(loadings.collect(first) + self._mode))
        slopes = gene.slopes(nearby, gene.predictor(nearby, effects))
        curvature = Curvature(gene.layout.loadings(stop_gradient(nearby)), stop_gradient(slopes.second))
        effects -= curvature.solve(loadings.collect(slopes.first) + effects)

        predictor = gene.predictor(nearby, effects)
        change = gene.misfit_change(
            nearby, gene.mean(self._at, self._predictor), gene.mean(nearby, predictor)
        )
        curvature = Curvature(loadings, gene.slopes(nearby, predictor).weight)
        return change.sum() + times(effects, effects) / 2 - curvature.log_volume()
