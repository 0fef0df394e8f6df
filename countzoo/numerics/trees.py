"""Nested containers of arrays."""

from typing import Any

import jax
import jax.numpy as jnp

Tree = Any
"""Nested dicts and tuples of arrays."""


def select(condition: jax.Array, when_true: Tree, when_false: Tree) -> Tree:
    """One of two trees."""
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), when_true, when_false)
