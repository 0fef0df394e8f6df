"""The `laplace` backend: each unit's mode, and the normal approximation that its curvature gives."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PositiveInt

from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.chunks import Tree, map_units, take
from countzoo.numerics.linalg import times
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.noise import normal
from countzoo.protocol import Arrays, Backend, Mode, Posterior, Problem

# One sd from a mode the log density is lower by about 1/2. A change below this is no change.
_LEVEL = 1e-6


class Laplace(Backend):
    """The mode and its curvature, by safeguarded Newton steps."""

    name: ClassVar[str] = "laplace"
    bayesian: ClassVar[bool] = False

    max_iterations: PositiveInt = 200
    """Newton steps after which a unit is given up as not converged."""
    num_samples: PositiveInt = 1000
    """Draws that `to_arviz` takes from the normal approximation."""

    def fit(self, problem: Problem) -> Posterior:
        minimum, improper, values, roots = _find_modes(problem, self.max_iterations)
        mode = Mode(values, roots, minimum.position, minimum.root)
        return Posterior(minimum.converged & ~improper, {"iterations": minimum.iterations}, mode)

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        assert posterior.mode is not None
        units, shared = kernel_inputs(problem, self.seed, num_samples=self.num_samples)
        # Where the search stopped short of a mode, there is no approximation to draw from.
        position = np.where(posterior.converged[:, None], posterior.mode.position, np.nan)
        units |= {"position": position, "root": posterior.mode.root}
        return map_units(_draw, take(units, rows), shared)


def starting_points(problem: Problem) -> tuple[Arrays, np.ndarray]:
    """Where the other backends start, with a root to precondition them; and the units seen to be improper."""
    mode, improper, _, _ = _find_modes(problem, Laplace().max_iterations)
    usable = np.isfinite(mode.root).all(axis=(1, 2), keepdims=True)
    root = np.where(usable, mode.root, np.eye(mode.root.shape[1]))
    return {"position": mode.position, "root": root}, improper


def _find_modes(problem: Problem, max_iterations: int) -> Tree:
    units, shared = kernel_inputs(problem, seed=0, max_iterations=np.int64(max_iterations))
    return map_units(_find_mode, units, shared, label="Finding modes")


def _find_mode(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    minimum = minimise(autodiff(density.potential), density.start, max_iterations=shared["max_iterations"])
    # Newton also comes to rest on a plateau, where slope and curvature vanish together: an infinite estimate.
    around = minimum.position + jnp.concatenate([minimum.root.T, -minimum.root.T])
    level = jnp.abs(jax.vmap(density.potential)(around) - minimum.value) < _LEVEL
    values, along = jax.linearize(density.sites, minimum.position)
    return (
        minimum,
        minimum.converged & level.any(),
        values,
        jax.vmap(along, in_axes=1, out_axes=-1)(minimum.root),
    )


def _draw(unit: Tree, shared: Tree) -> Tree:
    noise = normal(unit["stream"], (1, shared["num_samples"], 1, len(unit["position"])))
    return Density(unit, shared).stored_sites(unit["position"] + times(unit["root"], noise))
