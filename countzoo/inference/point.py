"""What the backends that find a mode share: its curvature, and draws from the normal approximation."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import PositiveInt

from countzoo.engine.chunks import map_units, take
from countzoo.inference.base import DeclarationBackend
from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.linalg import inverse_root, times
from countzoo.numerics.noise import normal
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Posterior, Problem


class PointBackend(DeclarationBackend):
    bayesian: ClassVar[bool] = False

    num_samples: PositiveInt = 1000
    """Draws that `to_arviz` takes from the normal approximation."""

    def draws(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        if problem.solution:
            return problem.solution.draws(rows, self.num_samples, self.seed)
        if posterior.mode is None:  # Several modes were mixed.
            return super().draws(problem, posterior, rows)
        self._require_memory(problem, len(rows) * self.num_samples)
        units, shared = kernel_inputs(problem, self.seed, num_samples=self.num_samples)
        # Where the search stopped short of a mode, there is no approximation to draw from.
        position = np.where(posterior.converged[:, None], posterior.mode.position, np.nan)
        units |= {"position": position, "root": posterior.mode.root}
        return map_units(_draw, take(units, rows), shared, widest=64)


def mode_fields(density: Density, position: jax.Array, root: jax.Array) -> Tree:
    """Inside a kernel: the fields of a `Mode`."""

    def sites(position: jax.Array) -> Tree:
        # A deterministic site may depend on integrated ones, which have no value at the mode.
        values = density.sites(position)
        return {name: values[name] for name in density.estimated} if density.integrated_size else values

    values, along = jax.linearize(sites, position)
    roots = jax.vmap(along, in_axes=1, out_axes=-1)(root)
    return {"values": values, "roots": roots, "position": position, "root": root}


def _draw(unit: Tree, shared: Tree) -> Tree:
    density, root, size = Density(unit, shared), unit["root"], len(unit["position"])
    noise = normal(unit["stream"], (1, shared["num_samples"], size + density.integrated_size))
    if not root.size:  # The covariance was not kept.
        root = inverse_root(jax.hessian(density.potential)(unit["position"]))
    positions = unit["position"] + times(root, noise[..., None, :size])
    return density.stored_sites(jnp.concatenate([positions, noise[..., size:]], axis=-1))
