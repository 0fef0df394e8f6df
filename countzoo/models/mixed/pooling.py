"""From a gene's cells to a `PooledGene`. This is the only part of its fit that passes over the cells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from countzoo.data.sparse_rows import DerivedRows, by_row
from countzoo.engine.chunks import map_units
from countzoo.models.mixed.blocks import Curvature, Factor
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.models.mixed.pilot import Round, rough_fit, starting_sites, step_from
from countzoo.models.mixed.pooled import free_of_the_mean
from countzoo.models.mixed.state import State, Study
from countzoo.models.mixed.tiles import Pools, without_spare_levels
from countzoo.numerics.linalg import times
from countzoo.numerics.special import log, log1p
from countzoo.numerics.trees import Tree

_NODES, _COUNT_NODES, _WITHIN_NODES = 10, 32, 4
_MAX_ROUNDS, _TOLERANCE = 12, 0.01
_DISPERSIONS = (1e-4, 1e4)


def can_be_pooled(study: Study) -> bool:
    """A random slope on a continuous covariate gives each cell effects of its own."""
    return study.cells is not None and Pools(study.layout()).sizes.mean() >= _NODES


def pooled_state(study: Study, *, bayesian: bool) -> State:
    layout, units = study.layout(), study.units()
    tiles = Pools(layout).tiles()
    values, weights = by_row(
        lambda block: np.array([_count_nodes(gene) for gene in block]), units["counts"]
    ).swapaxes(0, 1)
    table = {"count_values": values, "count_weights": weights}
    counts = DerivedRows(_in_tiles, (units["counts"],), (tiles.cells, tiles.is_spare), len(tiles.cells))
    log_size = np.where(tiles.is_spare, -np.inf, study.data["log_size"][tiles.cells])
    effects, start, pooled = map_units(
        _pool_gene,
        ({"counts": counts, "precision": units["precision"]}, table),
        (tiles.layout, tiles.pools, log_size),
        widest=1,
        label="Summing up the cells",
    )
    return State(study, without_spare_levels(layout, effects), start, bayesian, pooled=pooled | table)


def _in_tiles(counts: np.ndarray, cells: np.ndarray, is_spare: np.ndarray) -> np.ndarray:
    return np.where(is_spare, 0, counts.take(cells, axis=1))


def _count_nodes(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a function that is zero at zero. The last node is for the shares of half a read, if there are any."""
    values, cells = np.unique(counts.compress(counts >= 1), return_counts=True)
    half_width, (nodes, to_weights) = np.log(values.max(initial=2)) / 2, _interpolation(_COUNT_NODES)
    angles = np.arccos((np.log(values) / half_width - 1).clip(-1, 1))
    weights = to_weights @ (np.cos(np.arange(_COUNT_NODES)[:, None] * angles) @ cells)
    shares = counts * (counts < 1)
    typical = shares @ shares / shares.sum() if shares.any() else 1.0
    return np.append(np.exp(half_width * (nodes + 1)), typical), np.append(weights, shares.sum() / typical)


@functools.cache
def _interpolation(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes between -1 and 1; and the matrix that takes sums of Chebyshev's polynomials to their weights."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T


def _pool_gene(unit: Tree, shared: Tree) -> Tree:
    (data, table), (layout, pools, log_size) = unit, shared
    gene, rough = rough_fit(layout, data | {"log_size": log_size})
    first = _first_fit(gene, rough, **table)
    at, predictor = first.at, first.predictor

    weights = gene.slopes(at, predictor).second
    sums = pools.sums(weights * jnp.vstack([layout.fixed, predictor, rough.predictor]))
    means = sums.T / jnp.maximum(pools.sums(weights), 1e-300)
    pool_means, (pool_predictor, anchor) = means[:-2], means[-2:]
    node_means, cells, counts = _nodes(gene, at, predictor, pools)
    within = layout.fixed - jax.vmap(lambda each: pools.predict(each[:, None]))(pool_means)
    pooled = {
        "counts": counts,
        "cells": cells,
        "log_size": log(node_means) - pool_predictor,
        "anchor": anchor,
        "pool_means": pool_means,
    }
    return rough.effects, starting_sites(gene, rough.at), pooled | _within(gene, at, predictor, within)


def _first_fit(gene: Gene, rough: Round, count_values: jax.Array, count_weights: jax.Array) -> Round:
    """With the most likely dispersion. The rough one is by moments, which a few large counts can sway."""

    def refine(last: Round) -> Round:
        at, mean = last.at, gene.mean(last.at, last.predictor)

        def log_likelihood(log_dispersion: jax.Array) -> jax.Array:
            dispersion = jnp.exp(log_dispersion)
            of_means = times(gene.counts + 1 / dispersion, log1p(dispersion * mean))
            return times(count_weights, free_of_the_mean(count_values, dispersion)) - of_means

        slope, curvature = jax.jvp(jax.grad(log_likelihood), (log(at.dispersion),), (jnp.ones(()),))
        change = slope / jnp.maximum(-curvature, jnp.abs(slope) / 1.5 + 1e-300)
        new = at._replace(cv=jnp.sqrt(jnp.clip(at.dispersion * jnp.exp(change), *_DISPERSIONS)))
        solution, move, share, _ = step_from(gene, new, last.predictor)
        new = new._replace(coef=at.coef + share * (solution[-len(at.coef) :] - at.coef))
        return last._replace(
            predictor=last.predictor + share * move,
            at=new,
            number=last.number + 1,
            change=jnp.abs(move).max(),
        )

    return jax.lax.while_loop(
        lambda last: (last.change > _TOLERANCE) & (last.number < _MAX_ROUNDS),
        refine,
        rough._replace(number=jnp.array(0), change=jnp.array(jnp.inf)),
    )


def _nodes(gene: Gene, at: Parameters, predictor: jax.Array, pools: Factor) -> tuple[jax.Array, ...]:
    """Their means, cells and counts, each as nodes x pools.

    They interpolate in log(1 + dispersion * mean), in which the likelihood is smooth for rare and common genes.
    """
    spread, is_cell = log1p(at.dispersion * gene.mean(at, predictor)), jnp.isfinite(gene.log_size)

    def largest(values: jax.Array) -> jax.Array:
        by_tile = jnp.where(is_cell, values, -jnp.inf).reshape(-1, len(pools.codes)).max(axis=0)
        found = jnp.full(pools.levels, -jnp.inf).at[pools.codes].max(by_tile)
        return jnp.where(found == -jnp.inf, 0, found)

    low, high = -largest(-spread), largest(spread)
    half_width = (high - low) / 2 + 1e-6 * high + 1e-100
    place = (spread - pools.predict(low[:, None])) * pools.predict(1 / half_width[:, None]) - 1
    place = jnp.where(is_cell, place, 0)

    def next_degree(last_two: Tree, _: None) -> Tree:
        before, now = last_two
        return (now, 2 * place * now - before), jnp.stack([pools.sums(now), pools.sums(now * gene.counts)])

    nodes, to_weights = _interpolation(_NODES)
    sums = jax.lax.scan(next_degree, (place, 1.0 * is_cell), length=_NODES)[1]
    means = jnp.expm1(low + half_width * (nodes[:, None] + 1)) / at.dispersion
    return means, to_weights @ sums[:, 0], to_weights @ sums[:, 1]


def _within(gene: Gene, at: Parameters, predictor: jax.Array, within: jax.Array) -> dict[str, jax.Array]:
    """Derivatives along the columns `within`. A cell's terms vary with 1 / (1 + dispersion * mean)."""
    slopes, mean = gene.slopes(at, predictor), gene.mean(at, predictor)
    saturation = at.dispersion * mean / (1 + at.dispersion * mean)
    top, grid = saturation.max(), np.linspace(0, 1, _WITHIN_NODES)
    shares = jnp.maximum(1 - jnp.abs(saturation / top - grid[:, None]) * (_WITHIN_NODES - 1), 0)
    undamped = 1 / (1 - top * grid)

    def log_volume(moved: jax.Array) -> jax.Array:
        return Curvature(gene.layout.loadings(at), gene.slopes(at, moved).weight).log_volume()

    # The volume in Laplace's approximation changes along them too.
    first = slopes.first - jax.grad(log_volume)(predictor)
    return {
        "first_coef": at.coef,
        "within_means": (undamped - 1) / at.dispersion,
        "within_gradient": (within * first) @ shares.T * undamped,
        "within_hessian": jnp.moveaxis(
            jax.lax.map(lambda share: (within * slopes.second * share) @ within.T, shares), 0, -1
        )
        * undamped,
    }
