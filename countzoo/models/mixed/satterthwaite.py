"""Degrees of freedom for t and F tests, which allow for the variances being estimated from few groups."""

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.models.mixed.gene import Gene, Layout, Parameters
from countzoo.numerics.chunks import Tree, map_units
from countzoo.protocol import Arrays, Mode


def covariance_changes(layout: Layout, units: Arrays, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' covariance at known variances, and its change along each independent error of those."""
    return map_units(_covariance_changes, {"data": units, "at": mode.values, "errors": mode.roots}, layout)


def degrees_of_freedom(covariance: np.ndarray, changes: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Satterthwaite's: 2 over the relative variance of the contrast's estimated variance.

    For q rows that is 2 q / E trace((V^-1 dV)^2), which is the same for any rows with the same span.
    """
    relative = np.linalg.solve((contrast @ covariance @ contrast.T)[:, None], contrast @ changes @ contrast.T)
    return 2 * len(contrast) / np.maximum(np.einsum("geij,geji->g", relative, relative), 1e-12)


def _covariance_changes(unit: Tree, layout: Layout) -> Tree:
    gene = Gene(layout, **unit["data"])

    def covariance(values: dict[str, jax.Array]) -> jax.Array:
        root = gene.coef_root(Parameters(**values))
        return jnp.matmul(root, root.T)

    value, along = jax.linearize(covariance, unit["at"])
    return value, jax.vmap(along, in_axes=-1)(unit["errors"])
