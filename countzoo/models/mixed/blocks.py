"""Linear algebra for random effects, at a cost that is linear in the levels of the largest factor.

That factor's effects are *local*: a sample sees only those of its own level, so their curvature is block
diagonal. All others are *dense*. A vector of effects has the local ones first, level by level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.numerics.linalg import diagonal, inverse_root, times
from countzoo.numerics.special import log


class Loadings(NamedTuple):
    """The matrix A that takes effects to the linear predictor."""

    members: jax.Array
    """Levels x samples."""
    local: jax.Array
    """A level's effects x samples."""
    dense: jax.Array
    """Dense effects x samples."""

    @property
    def size(self) -> int:
        return len(self.members) * len(self.local) + len(self.dense)

    def split(self, effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        count = self.size - len(self.dense)
        return effects[:count].reshape(len(self.members), -1), effects[count:]

    def predict(self, effects: jax.Array) -> jax.Array:
        """A @ effects."""
        local, dense = self.split(effects)
        return (self.local * (local.T @ self.members)).sum(axis=0) + times(self.dense.T, dense)

    def collect(self, per_sample: jax.Array) -> jax.Array:
        """A' @ per_sample."""
        return join(self.level_sums(self.local * per_sample), times(self.dense, per_sample))

    def level_sums(self, per_sample: jax.Array) -> jax.Array:
        """The last axis summed within levels, which become the first axis."""
        return jnp.moveaxis(per_sample @ self.members.T, -1, 0)


class Curvature:
    """H = A' diag(weights) A + the prior's precision, through a triangular R with R R' = H^-1.

    The prior's precision is the identity, unless another is given for the dense effects.
    """

    def __init__(self, loadings: Loadings, weights: jax.Array, precision: jax.Array | None = None) -> None:
        _, local, dense = self._loadings = loadings
        weighted = (local * weights)[:, None]
        self._local_roots = jax.vmap(small_root)(loadings.level_sums(weighted * local) + jnp.eye(len(local)))
        self._coupling = _product(self._local_roots.mT, loadings.level_sums(weighted * dense))
        stacked = self._coupling.reshape(loadings.size - len(dense), len(dense))
        precision = jnp.eye(len(dense)) if precision is None else precision
        self.dense_root = small_root((dense * weights) @ dense.T - stacked.T @ stacked + precision)
        """The root of the dense effects' covariance, with the local ones integrated out."""

    def colour(self, standard: jax.Array) -> jax.Array:
        """R @ standard."""
        local, dense = self._loadings.split(standard)
        dense = times(self.dense_root, dense)
        return join(times(self._local_roots, (local - times(self._coupling, dense))[:, None]), dense)

    def solve(self, vector: jax.Array) -> jax.Array:
        """H^-1 @ vector."""
        local, dense = self._loadings.split(vector)
        local = times(self._local_roots.mT, local[:, None])
        dense -= (self._coupling * local[..., None]).sum(axis=(0, 1))
        return self.colour(join(local, times(self.dense_root.T, dense)))

    def log_volume(self) -> jax.Array:
        """log det R, which is -log det H / 2."""
        return log(join(jax.vmap(diagonal)(self._local_roots), diagonal(self.dense_root))).sum()

    def variances(self) -> jax.Array:
        """The diagonal of H^-1."""
        shared = _product(self._local_roots, self._coupling @ self.dense_root)
        return join((self._local_roots**2).sum(-1) + (shared**2).sum(-1), (self.dense_root**2).sum(-1))


def join(local: jax.Array, dense: jax.Array) -> jax.Array:
    return jnp.concatenate([local.ravel(), dense])


def small_root(matrix: jax.Array) -> jax.Array:
    """`inverse_root`, also of an empty matrix, and with derivatives that do not go through its loop."""
    return jax.lax.rsqrt(matrix) if len(matrix) <= 1 else _root(matrix)


@jax.custom_jvp
def _root(matrix: jax.Array) -> jax.Array:
    return inverse_root(matrix)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    root = _root(primals[0])
    upper_half = jnp.triu(jnp.ones_like(root)) - jnp.eye(len(root)) / 2
    return root, -_product(root, upper_half * _product(root.T, _product(tangents[0], root)))


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return times(left[..., None, :], right.mT[..., None, :, :])
