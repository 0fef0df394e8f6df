"""The `laplace` backend: each unit's mode, and the normal approximation that its curvature gives."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PositiveInt

from countzoo.engine.chunks import map_units
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.point import PointBackend, mode_fields
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Mode, Posterior, Problem
from countzoo.protocol.traits import traits_of
from countzoo.protocol.updates import MarginalUpdates

# One sd from a mode the log density is lower by about 1/2. A change below this is no change.
_LEVEL = 1e-6
_SPREAD_WITHOUT_MODE = 0.1


class Laplace(PointBackend):
    """The mode and its curvature, by safeguarded Newton steps."""

    name: ClassVar[str] = "laplace"

    max_iterations: PositiveInt = 200
    """Newton steps after which a unit is given up as not converged."""

    def fit(self, problem: Problem) -> Posterior:
        if problem.solution:
            return problem.solution.posterior()
        mode, converged, improper, iterations = _find_modes(
            problem, self.max_iterations, not traits_of(problem.declaration).separate_estimates
        )
        return Posterior(converged & ~improper, {"iterations": iterations}, Mode(**mode))


def starting_points(problem: Problem) -> tuple[Arrays, np.ndarray]:
    """Where the other backends start, with a root to precondition them; and the units seen to be improper."""
    if traits_of(problem.declaration).identified:
        position = map_units(_start, *kernel_inputs(problem, seed=None))
        root = np.tile(_SPREAD_WITHOUT_MODE * np.eye(position.shape[1]), (len(position), 1, 1))
        return {"position": position, "root": root}, np.zeros(len(position), bool)
    mode, _, improper, _ = _find_modes(problem, Laplace().max_iterations)
    usable = np.isfinite(mode["root"]).all(axis=(1, 2), keepdims=True)
    root = np.where(usable, mode["root"], np.eye(mode["root"].shape[1]))
    return {"position": mode["position"], "root": root}, improper


def _start(unit: Tree, shared: Tree) -> jax.Array:
    return Density(unit, shared).start


def _find_modes(problem: Problem, max_iterations: int, keep_covariance: bool = True) -> Tree:
    units, shared = kernel_inputs(problem, seed=None, max_iterations=np.int64(max_iterations))
    return map_units(
        _find_mode,
        units,
        shared,
        # A marginal has a search within each step, and a block waits for its slowest unit in both.
        widest=8 if problem.integrated else 1024,
        reduce=None if keep_covariance else _only_errors,
        label="Finding modes",
    )


def _only_errors(block: Tree) -> Tree:
    mode, *rest = block
    errors = {site: np.linalg.norm(root, axis=-1, keepdims=True) for site, root in mode["roots"].items()}
    return mode | {"roots": errors, "root": mode["root"][..., :0]}, *rest


def _find_mode(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    if density.integrated_size:
        updates: MarginalUpdates = density.updates()
        best = minimise(updates.marginal, density.start, max_iterations=shared["max_iterations"])
        return mode_fields(density, best.position, best.root), best.converged, False, best.iterations

    best = minimise(autodiff(density.potential), density.start, max_iterations=shared["max_iterations"])
    # Newton also comes to rest on a plateau, where slope and curvature vanish together: an infinite estimate.
    around = best.position + jnp.concatenate([best.root.T, -best.root.T])
    level = jnp.abs(jax.vmap(density.potential)(around) - best.value) < _LEVEL
    return (
        mode_fields(density, best.position, best.root),
        best.converged,
        best.converged & level.any(),
        best.iterations,
    )
