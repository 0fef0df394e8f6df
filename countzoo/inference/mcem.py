"""The `mcem` backend: EM whose E step is a sample, which grows until its error no longer matters."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from countzoo.engine.chunks import map_units
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.normality import checked
from countzoo.inference.point import PointBackend, mode_fields
from countzoo.numerics.newton import newton_step
from countzoo.numerics.noise import substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Mode, Posterior, Problem
from countzoo.protocol.updates import Conditional, MCEMUpdates

# The spread of the batches' means gives the Monte Carlo error, also when the draws are correlated.
_BATCHES = 16


class MCEM(PointBackend):
    """Monte Carlo EM, with standard errors from Louis's information."""

    name: ClassVar[str] = "mcem"

    tolerance: PositiveFloat = 0.1
    """A unit has converged when its distance to the maximum, plus the Monte Carlo error of that distance,
    is fewer standard errors than this."""
    min_draws: int = Field(64, ge=_BATCHES)
    """Draws in the first E step."""
    max_draws: int = Field(65536, ge=_BATCHES)
    """The most draws in an E step."""
    max_iterations: PositiveInt = 200
    """E steps after which a unit is given up as not converged."""

    def fit(self, problem: Problem) -> Posterior:
        units, shared = kernel_inputs(
            problem,
            self.seed,
            tolerance=np.float64(self.tolerance),
            min_batch=np.int64(min(self.min_draws, self.max_draws) // _BATCHES),
            max_batch=np.int64(self.max_draws // _BATCHES),
            max_iterations=np.int64(self.max_iterations),
        )
        mode, converged, diagnostics = map_units(_climb, units, shared, widest=4, label="Monte Carlo EM")
        return checked(problem, Posterior(converged, diagnostics, Mode(**mode)))


class _Climb(NamedTuple):
    position: jax.Array
    root: jax.Array
    missing: Tree
    batch: jax.Array
    error: jax.Array
    iterations: jax.Array
    stalls: jax.Array
    """E steps of the largest size that were still too rough."""
    converged: jax.Array


def _climb(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    updates: MCEMUpdates = density.updates()

    def advance(climb: _Climb) -> _Climb:
        conditional, stream = updates.conditional(climb.position), substream(unit["stream"], climb.iterations)
        missing, statistics, scores, squares = _e_step(conditional, climb.missing, stream, climb.batch)
        gradient = scores.mean(axis=0)
        lost = squares - jnp.outer(gradient, gradient)
        step, distance, root = newton_step(gradient, conditional.information(statistics) - lost)
        error = jnp.sqrt((((scores - gradient) @ root) ** 2).sum() / (_BATCHES * (_BATCHES - 1)))
        converged = distance + error < shared["tolerance"]

        # Near the maximum, Louis's information finishes in a step or two what EM would crawl towards.
        position = jnp.where(
            distance + error < 1, climb.position + step, updates.m_step(climb.position, statistics)
        )
        # Without a positive definite information there is no error to go by, and the sample grows slowly.
        swamped = (distance < 2 * error) & ~converged
        grown = jnp.where(
            swamped, 2 * climb.batch, climb.batch + jnp.isnan(distance) * (1 + climb.batch // 16)
        )
        stalls = climb.stalls + ((swamped | jnp.isnan(distance)) & (climb.batch == shared["max_batch"]))
        batch = jnp.minimum(grown, shared["max_batch"])
        return _Climb(position, root, missing, batch, error, climb.iterations + 1, stalls, converged)

    start, zero = density.start, jnp.array(0)
    missing = updates.first_missing(start)
    last = jax.lax.while_loop(
        lambda climb: ~climb.converged & (climb.iterations < shared["max_iterations"]) & (climb.stalls < 3),
        advance,
        _Climb(
            start, jnp.eye(len(start)), missing, shared["min_batch"], jnp.array(jnp.nan), zero, zero, zero > 0
        ),
    )
    diagnostics = {"iterations": last.iterations, "draws": last.batch * _BATCHES, "mc_error": last.error}
    return mode_fields(density, last.position, last.root), last.converged, diagnostics


def _e_step(conditional: Conditional, missing: Tree, stream: jax.Array, batch: jax.Array) -> Tree:
    """The last draw, and the means of the statistics, of each batch's scores and of the scores' squares."""
    count = batch * _BATCHES

    def add_draw(index: jax.Array, carried: Tree) -> Tree:
        missing, statistics, scores, squares = carried
        missing = conditional.draw(missing, substream(stream, index))
        statistics = jax.tree.map(
            lambda mean, new: mean + new / count, statistics, conditional.statistics(missing)
        )
        score = conditional.score(missing)
        in_batch = (jnp.arange(_BATCHES) == index // batch)[:, None]
        return (
            missing,
            statistics,
            scores + in_batch * score / batch,
            squares + jnp.outer(score, score) / count,
        )

    statistics, score = jax.eval_shape(lambda: (conditional.statistics(missing), conditional.score(missing)))
    zeros = (
        jax.tree.map(jnp.zeros_like, statistics),
        jnp.zeros((_BATCHES, score.size)),
        jnp.zeros(2 * score.shape),
    )
    return jax.lax.fori_loop(0, count, add_draw, (missing, *zeros))
