"""Linear algebra for random effects, at a cost that is linear in the levels of the largest factor.

That factor's effects are *local*: a sample sees only those of its own level, so their curvature is block
diagonal. All others are *dense*. A vector of effects has the local ones first, level by level.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from countzoo.numerics.linalg import diagonal, inverse_root, product, times
from countzoo.numerics.special import log

# Up to here, a product with a matrix of zeros and ones is faster than indexing.
_FEW_LEVELS = 48
_FEW_ROWS = 12
_VALID_CODES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Factor(NamedTuple):
    """A grouping factor, and the columns whose coefficients vary between its levels."""

    levels: int
    codes: jax.Array
    """Each sample's level. If there are fewer codes than samples, they repeat: see `tiles`."""
    columns: jax.Array
    """Columns x samples."""

    @property
    def size(self) -> int:
        return self.levels * len(self.columns)

    def sums(self, per_sample: jax.Array) -> jax.Array:
        """The last axis summed within levels, which become the first axis."""
        if self._repeats > 1:
            # A plain sum would be fused with the indexing below, and lose its SIMD.
            *rows, _ = per_sample.shape
            window = (1,) * len(rows) + (self._repeats, 1)
            tiles = per_sample.reshape(*rows, self._repeats, len(self.codes))
            per_sample = jax.lax.reduce_window(tiles, 0.0, jax.lax.add, window, window, "VALID")[..., 0, :]
        if self._by_product:
            return jnp.moveaxis(per_sample @ self._members().T, -1, 0)
        zeros = jnp.zeros((*per_sample.shape[:-1], self.levels))
        return jnp.moveaxis(zeros.at[..., self.codes].add(per_sample, **_VALID_CODES), -1, 0)

    def predict(self, effects: jax.Array) -> jax.Array:
        """From levels x columns."""
        if self._by_product:
            own = effects.T @ self._members()
        else:
            own = effects.T.at[:, self.codes].get(**_VALID_CODES)
        return (self.columns * jnp.tile(own, self._repeats)).sum(axis=0)

    def written_out(self) -> jax.Array:
        """Effects x samples."""
        return (jnp.tile(self._members(), self._repeats)[:, None] * self.columns).reshape(self.size, -1)

    def inner(self, left: jax.Array, right: jax.Array) -> jax.Array:
        """`left @ right.T` over the samples. For a few rows of many cells, plain sums are far quicker."""
        if self._repeats == 1 or len(right) > _FEW_ROWS:
            return left @ right.T
        products = (left[..., None, :] * right).reshape(
            *left.shape[:-1], len(right), self._repeats, len(self.codes)
        )
        return products.sum(axis=-2) @ jnp.ones(len(self.codes))

    @property
    def _by_product(self) -> bool:
        return self.levels <= _FEW_LEVELS and self._repeats == 1

    @property
    def _repeats(self) -> int:
        return self.columns.shape[1] // len(self.codes)

    def _members(self) -> jax.Array:
        return (jnp.arange(self.levels)[:, None] == self.codes).astype(float)


class Loadings(NamedTuple):
    """The matrix A = Z L that takes effects to the linear predictor. Only L differs between genes."""

    local: Factor
    dense: jax.Array
    """Z, as dense effects x samples."""
    local_cholesky: jax.Array
    dense_cholesky: jax.Array

    @property
    def size(self) -> int:
        return self.local.size + len(self.dense)

    def split(self, effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        return effects[: self.local.size].reshape(self.local.levels, -1), effects[self.local.size :]

    def scaled(self, effects: jax.Array) -> jax.Array:
        """L @ effects."""
        local, dense = self.split(effects)
        return join(times(self.local_cholesky, local[:, None]), times(self.dense_cholesky, dense))

    def predict(self, effects: jax.Array) -> jax.Array:
        """A @ effects."""
        local, dense = self.split(self.scaled(effects))
        return self.local.predict(local) + dense @ self.dense

    def collect(self, per_sample: jax.Array) -> jax.Array:
        """A' @ per_sample."""
        local, dense = (
            self.local.sums(self.local.columns * per_sample),
            self.local.inner(per_sample, self.dense),
        )
        return join(times(self.local_cholesky.T, local[:, None]), times(self.dense_cholesky.T, dense))


class Curvature:
    """H = A' diag(weights) A + the prior's precision, through a triangular R with R R' = H^-1.

    The prior's precision is the identity, unless another is given for the dense effects.
    """

    def __init__(self, loadings: Loadings, weights: jax.Array, precision: jax.Array | None = None) -> None:
        factor, dense, local_cholesky, dense_cholesky = self._loadings = loadings
        self._weights = weights
        local = factor.columns
        within = _products(local_cholesky.T, factor.sums(local[:, None] * local * weights))
        self._local_roots = jax.vmap(small_root)(_products(within, local_cholesky) + jnp.eye(len(local)))
        across = factor.sums(local[:, None] * dense * weights)
        across = _products(_products(local_cholesky, self._local_roots).mT, across)
        stacked = product(across.reshape(factor.size, len(dense)), dense_cholesky)
        self._coupling = stacked.reshape(across.shape)
        own = product(dense_cholesky.T, product(factor.inner(dense * weights, dense), dense_cholesky))
        precision = jnp.eye(len(dense)) if precision is None else precision
        self.dense_root = small_root(own - product(stacked.T, stacked) + precision)
        """The root of the dense effects' covariance, with the local ones integrated out."""

    def colour(self, standard: jax.Array) -> jax.Array:
        """R @ standard."""
        local, dense = self._loadings.split(standard)
        dense = times(self.dense_root, dense)
        return join(times(self._local_roots, (local - times(self._coupling, dense))[:, None]), dense)

    def whiten(self, effects: jax.Array) -> jax.Array:
        """R^-1 @ effects, which is R' H @ effects. The prior's precision must be the identity."""
        loadings = self._loadings
        return self._transposed(effects + loadings.collect(self._weights * loadings.predict(effects)))

    def solve(self, vector: jax.Array) -> jax.Array:
        """H^-1 @ vector."""
        return self.colour(self._transposed(vector))

    def _transposed(self, vector: jax.Array) -> jax.Array:
        """R' @ vector."""
        local, dense = self._loadings.split(vector)
        local = times(self._local_roots.mT, local[:, None])
        dense -= (self._coupling * local[..., None]).sum(axis=(0, 1))
        return join(local, times(self.dense_root.T, dense))

    def log_volume(self) -> jax.Array:
        """log det R, which is -log det H / 2."""
        return log(join(jax.vmap(diagonal)(self._local_roots), diagonal(self.dense_root))).sum()

    def variances(self) -> jax.Array:
        """The diagonal of H^-1."""
        shared = _products(self._local_roots, self._coupling @ self.dense_root)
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
    return root, -product(root, upper_half * product(root.T, product(tangents[0], root)))


def _products(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right`, where either may have a first axis of levels."""
    return times(left[..., None, :], right.mT[..., None, :, :])
