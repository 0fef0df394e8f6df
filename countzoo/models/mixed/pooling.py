"""From a gene's cells to a `PooledGene`. This is the only part of its fit that passes over the cells."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from countzoo.data.sparse_rows import DerivedRows, by_row
from countzoo.engine.chunks import map_units
from countzoo.models.mixed.blocks import Curvature, Factor
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.models.mixed.pilot import level_start, pilot_fit, step_from
from countzoo.models.mixed.pooled import free_of_the_mean
from countzoo.models.mixed.state import State, Study, random_part
from countzoo.models.mixed.tiles import Pools, without_spare_levels
from countzoo.numerics.linalg import times
from countzoo.numerics.special import log, log1p
from countzoo.numerics.trees import Tree

_NODES, _COUNT_NODES, _WITHIN_NODES = 10, 32, 4
_MAX_ROUNDS, _TOLERANCE = 40, 0.08
_DISPERSIONS, _LONGEST_STEP = (1e-4, 1e4), 1.5
_NO_WEIGHT = 1e-300


class _Fit(NamedTuple):
    at: Parameters
    predictor: jax.Array
    rounds: jax.Array
    change: jax.Array


def can_be_pooled(study: Study) -> bool:
    """A random slope on a continuous covariate gives each cell effects of its own."""
    return study.cells is not None and Pools(study.layout()).sizes.mean() >= _NODES


def pooled_state(study: Study, *, bayesian: bool) -> State:
    layout, units = study.layout(), study.units()
    pools = Pools(layout)
    tiles, of_pools = pools.tiles(), pools.layout()
    values, weights = by_row(
        lambda block: np.array([_count_nodes(gene) for gene in block]), units["counts"]
    ).swapaxes(0, 1)
    table = {"count_values": values, "count_weights": weights}
    counts = DerivedRows(_in_tiles, (units["counts"],), (tiles.cells, tiles.is_spare), len(tiles.cells))
    log_size = np.where(tiles.is_spare, -np.inf, study.data["log_size"][tiles.cells])
    pooled = table | map_units(
        _pool_gene,
        ({"counts": counts, "precision": units["precision"]}, table),
        (tiles.layout, tiles.pools, log_size),
        widest=1,
        label="Summing up the cells",
    )
    effects, start = pilot_fit(of_pools, pooled | study.priors(), brief=True)
    pooled["anchor"] = np.einsum("gc,gcp->gp", start["coef"], pooled["pool_means"]) + random_part(
        effects, of_pools
    )
    return State(replace(study, pooled=pooled), without_spare_levels(layout, effects), start, bayesian)


def _in_tiles(counts: np.ndarray, cells: np.ndarray, is_spare: np.ndarray) -> np.ndarray:
    return np.where(is_spare, 0, counts.take(cells, axis=1))


def _count_nodes(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a function that is zero at zero. The last node is for any shares of half a read."""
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
    gene, start = level_start(layout, data | {"log_size": log_size})
    at, predictor, _, _ = _first_fit(gene, start, **table)

    weights = gene.slopes(at, predictor).second
    total = jnp.maximum(pools.sums(weights), _NO_WEIGHT)
    pool_means, pool_predictor = (pools.sums(weights * each).T / total for each in (layout.fixed, predictor))
    pool_means = pool_means.at[0].add(
        total == _NO_WEIGHT
    )  # A spare pool follows the intercept, and holds up no search.
    node_means, sums = _nodes(gene, at, predictor, pools)
    within = layout.fixed - jax.vmap(lambda each: pools.predict(each[:, None]))(pool_means)
    own = {"log_size": log(node_means) - pool_predictor, "pool_means": pool_means}
    return own | sums | _within(gene, at, predictor, within)


def _first_fit(gene: Gene, start: Parameters, count_values: jax.Array, count_weights: jax.Array) -> _Fit:
    """The most likely dispersion, effects and coefficients. The variances keep their starting values."""

    def refine(last: _Fit) -> _Fit:
        at, predictor, rounds, _ = last
        solution, move, share, _ = step_from(gene, at, predictor)
        predictor += share * move
        dispersion = _likelier_dispersion(gene, at, predictor, count_values, count_weights)
        coef = at.coef + share * (solution[-len(at.coef) :] - at.coef)
        # A change of the dispersion counts by what it does to the weights.
        typical = gene.counts.sum() / count_weights.sum()
        reweighting = log((1 + dispersion * typical) / (1 + at.dispersion * typical)) / 2
        change = jnp.maximum(jnp.abs(move).max(), jnp.abs(reweighting))
        return _Fit(at._replace(coef=coef, cv=jnp.sqrt(dispersion)), predictor, rounds + 1, change)

    return jax.lax.while_loop(
        lambda last: (last.change > _TOLERANCE) & (last.rounds < _MAX_ROUNDS),
        refine,
        _Fit(start._replace(cv=jnp.ones(())), gene.anchor, jnp.array(0), jnp.array(jnp.inf)),
    )


def _likelier_dispersion(
    gene: Gene, at: Parameters, predictor: jax.Array, values: jax.Array, weights: jax.Array
) -> jax.Array:
    """A Newton step of bounded length in its logarithm."""
    size, ratio = 1 / at.dispersion, at.dispersion * gene.mean(at, predictor)
    share, spread = ratio / (1 + ratio), size * log1p(ratio)
    slope, curvature = jax.jvp(
        jax.grad(lambda logged: times(weights, free_of_the_mean(values, jnp.exp(logged)))),
        (log(at.dispersion),),
        (jnp.ones(()),),
    )
    slope += (spread - (gene.counts + size) * share).sum()
    curvature += (2 * size * share - spread - (gene.counts + size) * share * (1 - share)).sum()
    step = slope / jnp.maximum(-curvature, jnp.abs(slope) / _LONGEST_STEP + 1e-300)
    return jnp.clip(at.dispersion * jnp.exp(step), *_DISPERSIONS)


def _nodes(gene: Gene, at: Parameters, predictor: jax.Array, pools: Factor) -> tuple[jax.Array, Tree]:
    """Their means, and their cells, counts and squares, each as nodes x pools.

    They interpolate in log(1 + dispersion * mean), in which any gene's likelihood is smooth.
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
        return (now, 2 * place * now - before), {
            name: pools.sums(now * gene.counts**power)
            for power, name in enumerate(["cells", "counts", "squares"])
        }

    nodes, to_weights = _interpolation(_NODES)
    sums = jax.lax.scan(next_degree, (place, 1.0 * is_cell), length=_NODES)[1]
    means = jnp.expm1(low + half_width * (nodes[:, None] + 1)) / at.dispersion
    return means, {name: to_weights @ each for name, each in sums.items()}


def _within(gene: Gene, at: Parameters, predictor: jax.Array, within: jax.Array) -> dict[str, jax.Array]:
    """Derivatives along the columns `within`. A cell's terms vary with 1 / (1 + dispersion * mean)."""
    slopes, mean = gene.slopes(at, predictor), gene.mean(at, predictor)
    saturation = at.dispersion * mean / (1 + at.dispersion * mean)
    inner = gene.layout.factors[0].inner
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
        "within_gradient": inner(within * first, shares) * undamped,
        "within_hessian": jnp.moveaxis(
            jax.lax.map(lambda share: inner(within * slopes.second * share, within), shares), 0, -1
        )
        * undamped,
    }
