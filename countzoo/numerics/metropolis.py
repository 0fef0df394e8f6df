"""An exact update for a nearly normal conditional distribution."""

import jax
import jax.numpy as jnp

from countzoo.numerics.linalg import diagonal, inverse_root, times
from countzoo.numerics.newton import Derivatives
from countzoo.numerics.noise import normal, substream, uniform


def newton_metropolis(derivatives: Derivatives, position: jax.Array, stream: jax.Array) -> jax.Array:
    """One Metropolis-Hastings step on a potential, proposing from its quadratic expansion (Gamerman 1997)."""

    def expansion(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        potential, gradient, hessian = derivatives(point)
        definite = jnp.isfinite(inverse_root(hessian)).all()
        precision = jnp.where(definite, hessian, jnp.eye(len(point)) * (1 + jnp.abs(diagonal(hessian))))
        root = inverse_root(precision)
        centre = point - definite * times(root, times(root.T, gradient))
        return potential + jnp.log(diagonal(root)).sum(), centre, root, precision

    level, centre, root, _ = expansion(position)
    noise = normal(substream(stream, 0), position.shape)
    proposal = centre + times(root, noise)
    new_level, new_centre, _, new_precision = expansion(proposal)
    back = position - new_centre
    log_ratio = level - new_level + (times(noise, noise) - times(back, times(new_precision, back))) / 2
    return jnp.where(jnp.log(uniform(substream(stream, 1))) < log_ratio, proposal, position)
