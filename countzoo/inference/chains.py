"""One unit's NUTS chains: a warm-up that tunes the step size and the covariance, then the draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.inference.density import Density
from countzoo.inference.trajectory import Point, Trajectory, begin, extend, select
from countzoo.numerics.chunks import Tree, any_in_block
from countzoo.numerics.linalg import inverse_root, times
from countzoo.numerics.noise import normal, substream, uniform

# Shares of the warm-up. The covariance is estimated anew after each stage but the last.
_WARMUP_STAGES = (0.25, 0.45, 0.3)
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


def run_chains(unit: Tree, shared: Tree) -> Tree:
    """The kernel: draws of every site, and the sampler's statistics, as chain x draw.

    `unit["resume"]` has a position for each chain to start from, or NaN for a start near the mode.
    """
    density = Density(unit, shared)
    num_chains, num_samples, size = shared["num_chains"], shared["num_samples"], len(unit["position"])
    stream = substream(unit["stream"], shared["attempt"])
    lengths = jnp.ceil(shared["num_warmup"] * jnp.array(_WARMUP_STAGES)).astype(int)
    lengths = jnp.append(lengths, num_samples * shared["thinning"])

    def run_stage(stage: jax.Array, carried: Tree) -> Tree:
        positions, root, log_step, record = carried
        stage_stream = substream(stream, stage + 1)
        tuning = stage < len(_WARMUP_STAGES)
        record, kept, tuned = _run(
            density, shared, stage_stream, positions, root, log_step, record, lengths[stage], tuning
        )
        draws = record[..., :size]
        root = jnp.where(stage < len(_WARMUP_STAGES) - 1, _covariance_root(draws, kept, root), root)
        return draws[:, kept - 1], root, jnp.where(tuning, tuned.mean(), log_step), record

    # Chains start apart, so that R-hat can tell whether they met.
    spread = 4 * uniform(substream(stream, 0), (num_chains, 1, size)) - 2
    fresh = unit["position"] + times(unit["root"], spread)
    record = jnp.zeros((num_chains, num_samples, size + len(_STATS)))
    first = jnp.where(jnp.isnan(unit["resume"]), fresh, unit["resume"]), unit["root"], jnp.log(0.5), record
    _, _, log_step, record = jax.lax.fori_loop(0, len(lengths), run_stage, first)

    stats = {name: record[..., size + index].astype(jnp.float32) for index, name in enumerate(_STATS)}
    stats["diverging"] = stats["diverging"] > 0
    stats["n_steps"] = stats["n_steps"].astype(jnp.int16)
    positions = record[..., :size]
    return {
        "draws": density.stored_sites(positions),
        "stats": stats,
        "step_size": jnp.exp(log_step),
    }, positions


def _run(
    density: Density,
    shared: Tree,
    stage_stream: jax.Array,
    positions: jax.Array,
    root: jax.Array,
    log_step: jax.Array,
    record: jax.Array,
    length: jax.Array,
    tuning: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Make `length` transitions in each chain. Returns the record, its rows in use and the tuned steps."""
    num_chains, size = positions.shape
    thinning = -(-length // record.shape[1])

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

    def start(position: jax.Array, record: jax.Array) -> _Chain:
        zeros = jnp.zeros(size)
        path = begin(Point(position, jnp.array(1e300), zeros), zeros, shared["max_tree_depth"])
        return _Chain(path, _StepSize(log_step, jnp.array(0.0), log_step, log_step), jnp.array(-1), record)

    _, chains = jax.lax.while_loop(
        lambda carried: any_in_block((carried[1].transitions < length).any()),
        advance_all,
        (jnp.array(0), jax.vmap(start)(positions, record)),
    )
    return chains.record, -(-length // thinning), chains.step_size.log_average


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
