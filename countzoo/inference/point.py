"""What the backends that find a mode share: its curvature, and draws from the normal approximation."""

from typing import ClassVar

import jax
import numpy as np
from pydantic import PositiveInt

from countzoo.inference.base import DeclarationBackend
from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.chunks import Tree, map_units, take
from countzoo.numerics.linalg import times
from countzoo.numerics.noise import normal
from countzoo.protocol import Arrays, Posterior, Problem


class PointBackend(DeclarationBackend):
    bayesian: ClassVar[bool] = False

    num_samples: PositiveInt = 1000
    """Draws that `to_arviz` takes from the normal approximation."""

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        assert posterior.mode is not None
        units, shared = kernel_inputs(problem, self.seed, num_samples=self.num_samples)
        # Where the search stopped short of a mode, there is no approximation to draw from.
        position = np.where(posterior.converged[:, None], posterior.mode.position, np.nan)
        units |= {"position": position, "root": posterior.mode.root}
        return map_units(_draw, take(units, rows), shared, widest=64)


def mode_fields(density: Density, position: jax.Array, root: jax.Array) -> Tree:
    """Inside a kernel: the fields of a `Mode`."""
    values, along = jax.linearize(density.sites, position)
    roots = jax.vmap(along, in_axes=1, out_axes=-1)(root)
    return {"values": values, "roots": roots, "position": position, "root": root}


def _draw(unit: Tree, shared: Tree) -> Tree:
    noise = normal(unit["stream"], (1, shared["num_samples"], 1, len(unit["position"])))
    return Density(unit, shared).stored_sites(unit["position"] + times(unit["root"], noise))
