"""One stage of one unit's NUTS chains, and what it teaches about the step size and the covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.engine.chunks import any_in_block
from countzoo.inference.density import Density
from countzoo.inference.trajectory import Point, Trajectory, begin, extend
from countzoo.numerics.linalg import inverse_root
from countzoo.numerics.noise import normal, substream, uniform
from countzoo.numerics.trees import Tree, select

_STATS = ("diverging", "energy", "lp", "n_steps", "acceptance_rate")


class _StepSize(NamedTuple):
    """Nesterov's dual averaging, with the constants of Hoffman and Gelman (2014)."""

    centre: jax.Array
    shortfall: jax.Array
    log_current: jax.Array
    log_average: jax.Array

    def updated(self, shortfall: jax.Array, count: jax.Array) -> "_StepSize":
        mean = self.shortfall + (shortfall - self.shortfall) / (count + 10)
        root = jnp.sqrt(count)
        current = self.centre - root / 0.05 * mean
        average = self.log_average + (current - self.log_average) / (root * jnp.sqrt(root))
        return _StepSize(self.centre, mean, current, average)


class _Chain(NamedTuple):
    path: Trajectory
    step_size: _StepSize
    transitions: jax.Array
    record: jax.Array
    """A row per kept draw: its position, then `_STATS`."""


def run_stage(unit: Tree, shared: Tree) -> Tree:
    """The kernel. Returns the unit as tuned, and its positions, sites and statistics as chain x draw."""
    density, size = Density(unit, shared), len(unit["position"])
    # A stage longer than the record is thinned, so that every unit keeps the same number of draws.
    thinning = -(-shared["length"] // shared["num_samples"])
    kept = -(-shared["length"] // thinning)
    chains = _run_chains(density, unit, shared, thinning)

    positions = chains.record[..., :size]
    stats = {name: chains.record[..., size + index].astype(jnp.float32) for index, name in enumerate(_STATS)}
    tuned = {
        "chains": positions[:, kept - 1],
        "root": jnp.where(shared["reshaping"], _covariance_root(positions, kept, unit["root"]), unit["root"]),
        "log_step": jnp.where(shared["tuning"], chains.step_size.log_average.mean(), unit["log_step"]),
        "work": stats["n_steps"].sum(dtype=float),
    }
    stats |= {"diverging": stats["diverging"] > 0, "n_steps": stats["n_steps"].astype(jnp.int16)}
    return tuned, positions, density.stored_sites(positions), stats


def _run_chains(density: Density, unit: Tree, shared: Tree, thinning: jax.Array) -> _Chain:
    (num_chains, size), root, log_step = unit["chains"].shape, unit["root"], unit["log_step"]
    length, tuning, stage_stream = (
        shared["length"],
        shared["tuning"],
        substream(unit["stream"], shared["stage"]),
    )

    def evaluate(position: jax.Array) -> Point:
        return Point(position, *jax.value_and_grad(density.potential)(position))

    def advance(chain: _Chain, stream: jax.Array) -> _Chain:
        # Transition -1 is a step of length zero that evaluates the start, so the density is traced once.
        starting = chain.transitions < 0
        step = jnp.where(starting, 0, jnp.exp(jnp.where(tuning, chain.step_size.log_current, log_step)))
        path = extend(chain.path, evaluate, root, step, uniform(substream(stream, 0), (3,)))
        draw = path.tree.chosen
        acceptance = path.acceptance_sum / path.steps
        row = jnp.where(
            starting | (chain.transitions >= length), len(chain.record), chain.transitions // thinning
        )
        stats = jnp.array([path.diverged, path.energy, -draw.potential, path.steps, acceptance])
        record = chain.record.at[row].set(jnp.concatenate([draw.position, stats]), mode="drop")

        ended = (path.ended | starting) & (chain.transitions < length)
        tuned = chain.step_size.updated(shared["target_accept"] - acceptance, chain.transitions + 1.0)
        momentum = normal(substream(stream, 1), (size,))
        return _Chain(
            select(ended, begin(draw, momentum, shared["max_tree_depth"]), path),
            select(ended & ~starting, tuned, chain.step_size),
            chain.transitions + ended,
            record,
        )

    def advance_all(carried: tuple[jax.Array, _Chain]) -> tuple[jax.Array, _Chain]:
        tick, chains = carried
        streams = substream(stage_stream, tick * num_chains + jnp.arange(num_chains))
        return tick + 1, jax.vmap(advance)(chains, streams)

    def start(position: jax.Array) -> _Chain:
        zeros, record = jnp.zeros(size), jnp.zeros((shared["num_samples"], size + len(_STATS)))
        path = begin(Point(position, jnp.array(1e300), zeros), zeros, shared["max_tree_depth"])
        return _Chain(path, _StepSize(log_step, jnp.array(0.0), log_step, log_step), jnp.array(-1), record)

    _, chains = jax.lax.while_loop(
        lambda carried: any_in_block((carried[1].transitions < length).any()),
        advance_all,
        (jnp.array(0), jax.vmap(start)(unit["chains"])),
    )
    return chains


def _covariance_root(draws: jax.Array, kept: jax.Array, previous: jax.Array) -> jax.Array:
    """From all chains' draws, less the first fifth; the previous covariance counts as a few draws more."""
    num_chains, rows, size = draws.shape
    used = ((jnp.arange(rows) >= kept // 5) & (jnp.arange(rows) < kept))[:, None]
    count = num_chains * used.sum()
    centred = jnp.where(used, draws - jnp.where(used, draws, 0).sum((0, 1)) / count, 0).reshape(-1, size)
    covariance = (centred.T @ centred + 2 * size * previous @ previous.T) / (count + 2 * size)
    # With R R' the precision, covariance @ R is a root of the covariance.
    root = covariance @ inverse_root(covariance)
    return jnp.where(jnp.isfinite(root).all(), root, previous)
