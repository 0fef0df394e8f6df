"""The search for each unit's mode by Newton's method, with or without a coordinate held in place."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import lazily_taken, map_units
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.point import mode_fields
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.trees import Tree
from countzoo.protocol import Problem

# One sd from a mode the log density is lower by about 1/2. These are no change, and a sheer drop.
_LEVEL, _WALL = 1e-6, 50
_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-2


class ModeSearch:
    """Each search gives a `mode` (the fields of a `Mode`), its `potential`, its `iterations` and some flags.

    Only a problem with priors can have coordinates held. One program then serves all its searches.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.units, self.shared = kernel_inputs(problem, seed=None)

    def modes(self, max_iterations: int, keep_covariance: bool = True) -> Tree:
        units = self.units
        if self.problem.has_priors:
            start = self.starts()
            units = units | {"from": start, "held": np.zeros(start.shape, bool)}
        reduce = None if keep_covariance else _only_errors
        return self._run(units, max_iterations, _TOLERANCE, reduce, "Finding modes")

    def rough_modes(self, rows: np.ndarray, start: np.ndarray, held: np.ndarray, max_iterations: int) -> Tree:
        """Of the units in `rows`, given that the `held` coordinates stay at their start."""
        units = lazily_taken(self.units, rows) | {"from": start, "held": held}
        return self._run(units, max_iterations, _ROUGH_TOLERANCE, _with_volume, None)

    def starts(self) -> np.ndarray:
        return map_units(_start, self.units, self.shared)

    def _run(
        self,
        units: Tree,
        steps: int,
        tolerance: float,
        reduce: Callable[[Tree], Tree] | None,
        label: str | None,
    ) -> Tree:
        shared = self.shared | {"max_iterations": np.int64(steps), "tolerance": np.float64(tolerance)}
        # A marginal has a search within each step, and a block waits for its slowest unit in both.
        widest = 8 if self.problem.integrated else 1024
        return map_units(_find_mode, units, shared, widest=widest, reduce=reduce, label=label)


def log_volume(root: np.ndarray) -> np.ndarray:
    """The log determinant of each triangular root."""
    with np.errstate(all="ignore"):
        return np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)


def _with_volume(block: Tree) -> Tree:
    return _only_errors(block) | {"log_volume": log_volume(block["mode"]["root"])}


def _only_errors(block: Tree) -> Tree:
    mode = block["mode"]
    with np.errstate(all="ignore"):
        errors = {site: np.linalg.norm(root, axis=-1, keepdims=True) for site, root in mode["roots"].items()}
    return block | {"mode": mode | {"roots": errors, "root": mode["root"][..., :0]}}


def _start(unit: Tree, shared: Tree) -> jax.Array:
    return Density(unit, shared).start


def _find_mode(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    derivatives = density.updates().marginal if density.integrated_size else autodiff(density.potential)
    start = unit.get("from", density.start)
    held = unit.get("held", np.zeros(len(start), bool))

    def of_free(position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        value, gradient, hessian = derivatives(position)
        hessian = jnp.where(held | held[:, None], jnp.eye(len(held)), hessian)
        return value, jnp.where(held, 0, gradient), hessian

    best = minimise(of_free, start, tolerance=shared["tolerance"], max_iterations=shared["max_iterations"])
    rises = jnp.full((2, 1), 0.5)
    if not density.integrated_size:
        around = best.position + jnp.concatenate([best.root.T, -best.root.T])
        rises = jax.vmap(density.potential)(around).reshape(2, -1) - best.value
    mode = mode_fields(density, best.position, jnp.where(held, 0, best.root))
    return {
        "mode": mode | {"root": best.root},
        "potential": best.value,
        "converged": best.converged,
        # Newton also comes to rest on a plateau, where slope and curvature vanish: an infinite estimate.
        "improper": best.converged & (jnp.abs(rises) < _LEVEL).any(),
        "walled_in": ~(rises < _WALL).any(axis=0).all(),
        "iterations": best.iterations,
    }
