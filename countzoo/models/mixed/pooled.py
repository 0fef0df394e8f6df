"""A gene whose cells are summed up by pool, so that the cost of a fit does not grow with their number.

Its samples are the pools. A cell's log mean is its value in a first fit, plus the change since then in its
pool's predictor, plus (x - the pool's mean x)' (coef - the first fit's coef).

- Without that last part, a pool's log-likelihood is a sum of one smooth function of the cells' first means.
  So it is a weighted sum at a few *nodes* among those means, for any effects and any dispersion.
- The last part is tiny, since all cells inform it. It enters by its first two derivatives.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from countzoo.models.mixed.likelihood import Gene, Layout, Parameters, Slopes
from countzoo.numerics.linalg import times
from countzoo.numerics.negative_binomial import saturated_log_prob
from countzoo.numerics.special import log1p


@dataclass(frozen=True, kw_only=True)
class PooledGene(Gene):
    """`counts`, `log_size`, `cells` and `squares` are nodes x pools. Its log-likelihood lacks a constant."""

    cells: jax.Array
    """The number that each node stands for, which need not be whole or positive. Likewise for `counts`."""
    squares: jax.Array
    """Of the counts."""
    count_values: jax.Array
    """With `count_weights`, nodes for a sum over the cells of a function of the count alone."""
    count_weights: jax.Array
    first_coef: jax.Array
    within_means: jax.Array
    """Some means, among which the cells' terms of `within_gradient` and `within_hessian` are shared out."""
    within_gradient: jax.Array
    within_hessian: jax.Array

    def misfit(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        spread = log1p(at.dispersion * self.mean(at, predictor))
        return ((self.counts + self.cells / at.dispersion) * spread - self.counts * predictor).sum(axis=0)

    def best_log_likelihood(self, at: Parameters) -> jax.Array:
        return times(self.count_weights, free_of_the_mean(self.count_values, at.dispersion))

    def log_likelihood(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        return super().log_likelihood(at, predictor) - self.misfit_within(at)

    def misfit_within(self, at: Parameters) -> jax.Array:
        """What the differences in x within the pools add to the misfit."""
        (gradient, hessian), change = self._within(at), at.coef - self.first_coef
        return times(gradient + times(hessian, change) / 2, change)

    def beyond_predictor(self, at: Parameters) -> tuple[jax.Array, jax.Array]:
        gradient, hessian = self._within(at)
        return hessian, times(hessian, self.first_coef) - gradient

    def misfit_change(self, at: Parameters, before: jax.Array, after: jax.Array) -> jax.Array:
        middle = (before + after) / 2
        return (after - before) / middle * (self.cells * middle - self.counts) / (1 + at.dispersion * middle)

    def slopes(self, at: Parameters, predictor: jax.Array) -> Slopes:
        mean = self.mean(at, predictor)
        damped = 1 / (1 + at.dispersion * mean)
        first = ((self.cells * mean - self.counts) * damped).sum(axis=0)
        second = (mean * (self.cells + at.dispersion * self.counts) * damped**2).sum(axis=0)
        return Slopes(first, second, second, (self.cells * mean * damped).sum(axis=0))

    def sizes(self) -> tuple[jax.Array, jax.Array]:
        return self.cells.sum(), (self.cells * jnp.exp(self.log_size)).sum()

    def excess_spread(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        mean = self.mean(at, predictor)
        damped = 1 / (1 + at.dispersion * mean)
        residuals = self.squares - 2 * self.counts * mean + self.cells * mean**2
        return (residuals * damped**2).sum() / (self.cells * mean * damped).sum()

    def _within(self, at: Parameters) -> tuple[jax.Array, jax.Array]:
        damped = 1 / (1 + at.dispersion * self.within_means)
        return times(self.within_gradient, damped), times(self.within_hessian, damped)


def as_gene(layout: Layout, pool_means: jax.Array | None = None, **data: Any) -> Gene:
    """From a unit's arrays. A pooled one has the `pool_means` of the fixed columns, under its own weights."""
    return (
        Gene(layout, **data) if pool_means is None else PooledGene(layout._replace(fixed=pool_means), **data)
    )


def free_of_the_mean(count: jax.Array, dispersion: jax.Array) -> jax.Array:
    """The terms of a count's log-likelihood that have the dispersion and not the mean."""
    return saturated_log_prob(count, dispersion) + (count + 1 / dispersion) * log1p(dispersion * count)
