"""The `laplace` backend: each unit's mode, and the normal approximation that its curvature gives."""

from typing import ClassVar

import jax
import numpy as np
from pydantic import PositiveInt

from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.chunks import Tree, map_units, take
from countzoo.numerics.linalg import times
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.noise import normal
from countzoo.protocol import Arrays, Backend, Mode, Posterior, Problem


class Laplace(Backend):
    """The mode and its curvature, by safeguarded Newton steps."""

    name: ClassVar[str] = "laplace"
    bayesian: ClassVar[bool] = False

    max_iterations: PositiveInt = 200
    """Newton steps after which a unit is given up as not converged."""
    num_samples: PositiveInt = 1000
    """Draws that `to_arviz` takes from the normal approximation."""

    def fit(self, problem: Problem) -> Posterior:
        units, shared = kernel_inputs(problem, self.seed, max_iterations=np.int64(self.max_iterations))
        minimum, values, roots = map_units(_find_mode, units, shared, label="Finding modes")
        mode = Mode(values, roots, minimum.position, minimum.root)
        return Posterior(minimum.converged, {"iterations": minimum.iterations}, mode)

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        assert posterior.mode is not None
        units, shared = kernel_inputs(problem, self.seed, num_samples=self.num_samples)
        units |= {"position": posterior.mode.position, "root": posterior.mode.root}
        return map_units(_draw, take(units, rows), shared)


def starting_points(problem: Problem) -> Arrays:
    """Where the other backends start, and the root of the covariance that preconditions them."""
    mode = Laplace().fit(problem).mode
    assert mode is not None
    usable = np.isfinite(mode.root).all(axis=(1, 2), keepdims=True)
    return {"position": mode.position, "root": np.where(usable, mode.root, np.eye(mode.root.shape[1]))}


def _find_mode(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    minimum = minimise(autodiff(density.potential), density.start, max_iterations=shared["max_iterations"])
    values, along = jax.linearize(density.sites, minimum.position)
    return minimum, values, jax.vmap(along, in_axes=1, out_axes=-1)(minimum.root)


def _draw(unit: Tree, shared: Tree) -> Tree:
    noise = normal(unit["stream"], (1, shared["num_samples"], 1, len(unit["position"])))
    return Density(unit, shared).stored_sites(unit["position"] + times(unit["root"], noise))
