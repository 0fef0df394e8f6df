"""Factorisations of one small matrix, written so that `vmap` turns them into SIMD over units."""

import jax
import jax.numpy as jnp

# Past this size LAPACK's speed outweighs its cost per call.
_LARGEST_SMALL = 12


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The upper-triangular R with R R' = matrix^-1. Not finite unless the matrix is positive definite."""
    size = len(matrix)
    if size > _LARGEST_SMALL:
        return _large_inverse_root(matrix)

    # Gaussian elimination of [matrix | I] leaves [L' | L^-1], L being the Cholesky factor.
    index = jnp.arange(size)[:, None]

    def eliminate(pivot: jax.Array, rows: jax.Array) -> jax.Array:
        row = rows[pivot] * jax.lax.rsqrt(rows[pivot, pivot])
        return jnp.where(index > pivot, rows - row[:size, None] * row, jnp.where(index == pivot, row, rows))

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:].T


@jax.custom_jvp
@jax.custom_batching.sequential_vmap
def _large_inverse_root(matrix: jax.Array) -> jax.Array:
    # One matrix a call. Given a batch, LAPACK's wrapper waits on XLA's threads, and two blocks can deadlock.
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True).T


@_large_inverse_root.defjvp
def _large_inverse_root_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    root = _large_inverse_root(*primals)
    change = root.T @ (tangents[0] + tangents[0].T) @ root / 2
    return root, -root @ (jnp.triu(change) + jnp.triu(change, 1)) / 2


def diagonal(matrix: jax.Array) -> jax.Array:
    """`jnp.diagonal` without its gather, which is slow to compile."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(-1)


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector` as a sum of products, which XLA fuses; a batch of tiny `dot`s it runs one by one."""
    return (matrix * vector).sum(-1)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right`, fused like `times` while the matrices are small."""
    return left @ right if len(right) > _LARGEST_SMALL else times(left[:, None], right.T)
