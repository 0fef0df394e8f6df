"""Hessians as differences of exact gradients: a much smaller program than a second derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from countzoo.numerics.newton import Derivatives

_STEP = 1e-6


def by_differences(objective: Callable[[jax.Array], jax.Array]) -> Derivatives:
    def derivatives(position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        points = position + _STEP * jnp.eye(len(position) + 1, len(position), k=-1)
        values, gradients = jax.vmap(jax.value_and_grad(objective))(points)
        hessian = (gradients[1:] - gradients[0]) / _STEP
        return values[0], gradients[0], (hessian + hessian.T) / 2

    return derivatives
