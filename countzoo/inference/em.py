"""The `em` backend: a model's E and M steps, run until the likelihood's own maximum is at hand."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PositiveFloat, PositiveInt

from countzoo.engine.chunks import any_in_block, map_units
from countzoo.errors import warn
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.normality import checked
from countzoo.inference.point import PointBackend, mode_fields
from countzoo.numerics.newton import newton_step
from countzoo.numerics.trees import Tree, select
from countzoo.protocol import Mode, Posterior, Problem
from countzoo.protocol.updates import EMUpdates, Expectation


class EM(PointBackend):
    """Expectation-maximisation, with standard errors from Louis's information."""

    name: ClassVar[str] = "em"

    tolerance: PositiveFloat = 1e-4
    """A unit has converged when the maximum is fewer standard errors away than this."""
    max_iterations: PositiveInt = 500
    """E steps after which a unit is given up as not converged."""
    accelerate: bool = True
    """Step by Louis's information, in place of an M step, wherever that raises the likelihood."""

    def fit(self, problem: Problem) -> Posterior:
        if problem.solution:
            if any(
                getattr(self, key) != EM.model_fields[key].default
                for key in ("tolerance", "max_iterations", "accelerate")
            ):
                warn("This model's EM runs over all units at once: set the model's options, not em's.")
            return problem.solution.posterior()
        units, shared = kernel_inputs(
            problem,
            self.seed,
            tolerance=np.float64(self.tolerance),
            max_iterations=np.int64(self.max_iterations),
            accelerate=np.bool_(self.accelerate),
        )
        mode, converged, iterations = map_units(_climb, units, shared, label="EM")
        return checked(problem, Posterior(converged, {"iterations": iterations}, Mode(**mode)))


class _Climb(NamedTuple):
    position: jax.Array
    expectation: Expectation
    trial: jax.Array
    reach: jax.Array
    """The share of a Newton step to try. It shrinks when one fails."""
    leapt: jax.Array
    """Whether the trial is a Newton step."""
    converged: jax.Array
    finished: jax.Array
    iterations: jax.Array


def _climb(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    updates: EMUpdates = density.updates()

    def advance(climb: _Climb) -> _Climb:
        found = updates.e_step(climb.trial)
        gained = found.potential <= climb.expectation.potential + 1e-13 * jnp.abs(found.potential)
        position, expectation = select(gained, (climb.trial, found), (climb.position, climb.expectation))
        reach = jnp.where(gained, jnp.minimum(2 * climb.reach, 1), climb.reach / 8)

        # A small gain can mean slow progress, not arrival. The distance to the maximum cannot.
        step, distance, _ = newton_step(expectation.gradient, expectation.information)
        converged = distance < shared["tolerance"]
        leap = converged | (shared["accelerate"] & gained & jnp.isfinite(distance))
        maximised = jax.lax.cond(
            any_in_block(~leap & ~climb.finished),
            lambda: updates.m_step(position, expectation.statistics),
            lambda: position,
        )
        trial = jnp.where(leap, position + reach * step, maximised)
        # An M step that gained nothing would only be repeated.
        finished = converged | ~(gained | climb.leapt) | (climb.iterations + 1 >= shared["max_iterations"])
        return _Climb(position, expectation, trial, reach, leap, converged, finished, climb.iterations + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(updates.e_step, density.start))
    unknown = blank._replace(potential=jnp.array(jnp.inf))
    no = jnp.array(False)
    first = _Climb(density.start, unknown, density.start, jnp.array(1.0), no, no, no, jnp.array(0))
    last = jax.lax.while_loop(lambda climb: ~climb.finished, advance, first)
    _, _, root = newton_step(last.expectation.gradient, last.expectation.information)
    return mode_fields(density, last.position, root), last.converged, last.iterations
