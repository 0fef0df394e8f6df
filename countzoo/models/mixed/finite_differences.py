"""Hessians as differences of exact gradients: a much smaller program than a second derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.numerics.linalg import product

_STEP = 1e-6


class Expansion(NamedTuple):
    """A function about one point."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array


def expand(function: Callable[[jax.Array], jax.Array], position: jax.Array, reads: np.ndarray) -> Expansion:
    """`reads` marks the coordinates on which the function depends. Each costs one more gradient."""
    axes = np.eye(len(position))[reads]
    points = position + _STEP * np.pad(axes, ((1, 0), (0, 0)))
    values, gradients = jax.vmap(jax.value_and_grad(function))(points)
    rows = (gradients[1:] - gradients[0]) / _STEP
    hessian = rows if reads.all() else product(jnp.asarray(axes.T), rows)
    return Expansion(values[0], gradients[0], (hessian + hessian.T) / 2)


def total(*terms: Expansion) -> Expansion:
    return jax.tree.map(lambda *parts: sum(parts), *terms)
