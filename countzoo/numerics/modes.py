"""Modes of a declaration whose latent sites are all real, for a model's first pass over its units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density

from countzoo.numerics.chunks import Tree, map_units
from countzoo.numerics.newton import autodiff, minimise


def find_modes(
    declaration: Callable[..., None], units: Tree, shared: Tree, start: Tree
) -> tuple[Tree, np.ndarray]:
    """Each unit's sites at its mode, and its log density there; NaN unless it converged."""
    return map_units(_find_mode, (units, start), (declaration, shared), label="First pass")


def _find_mode(unit: Tree, shared: Tree) -> Tree:
    (arguments, start), (declaration, common) = unit, shared
    position, unravel = ravel_pytree(start)

    def potential(position: jax.Array) -> jax.Array:
        return -log_density(declaration, (), arguments | common, unravel(position))[0]

    best = minimise(autodiff(potential), position, tolerance=1e-6)
    return unravel(best.position), jnp.where(best.converged, -best.value, jnp.nan)
