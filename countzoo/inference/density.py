"""A unit's NumPyro declaration as a density over one unconstrained vector, which is all a backend needs."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from countzoo.errors import InputError
from countzoo.numerics.chunks import Tree
from countzoo.protocol import Problem


def kernel_inputs(problem: Problem, seed: int, **constants: Any) -> tuple[Tree, Tree]:
    """The `units` and `shared` arguments of `map_units`, for a kernel that builds a `Density`."""
    digests = (hashlib.blake2b(f"{seed}:{name}".encode(), digest_size=8).digest() for name in problem.names)
    streams = np.frombuffer(b"".join(digests), "<u8")
    units = {"data": problem.units, "start": problem.start, "stream": streams}
    return units, {"declaration": problem.declaration, "data": problem.shared, **constants}


class Density:
    """The density of one unit. Build it inside a kernel, from the kernel's two arguments."""

    def __init__(self, unit: Tree, shared: Tree) -> None:
        self._declaration: Callable[..., None] = shared["declaration"]
        self._arguments = {**unit["data"], **shared["data"]}
        self.start, self._unravel = ravel_pytree(self._unconstrained_start(unit["start"]))

    def potential(self, position: jax.Array) -> jax.Array:
        """Minus the log joint density, Jacobians included."""
        return potential_energy(self._declaration, (), self._arguments, self._unravel(position))

    def sites(self, position: jax.Array) -> dict[str, jax.Array]:
        """The latent and deterministic sites, on their own scales."""
        latent = self._unravel(position)
        return constrain_fn(self._declaration, (), self._arguments, latent, return_deterministic=True)

    def stored_sites(self, positions: jax.Array) -> dict[str, jax.Array]:
        """`sites` for chains x draws of positions; in float32, whose rounding no Monte Carlo run can see."""
        sites = jax.vmap(jax.vmap(self.sites))(positions)
        return {name: draws.astype(jnp.float32) for name, draws in sites.items()}

    def _unconstrained_start(self, given: dict[str, jax.Array]) -> dict[str, jax.Array]:
        start = {}

        def choose(site: dict[str, Any]) -> jax.Array | None:
            if site["type"] == "param":
                raise InputError(
                    f"Site {site['name']!r} is a numpyro.param, which would stay at its initial value. "
                    "Make it a sample site with a prior."
                )
            if site["type"] != "sample" or site["is_observed"]:
                return None
            name, distribution = site["name"], site["fn"]
            if distribution.support.is_discrete:
                raise InputError(f"Site {name!r} is a discrete latent ({type(distribution).__name__}).")
            transform = biject_to(distribution.support)
            shape = transform.inverse_shape(distribution.shape(site["kwargs"]["sample_shape"]))
            start[name] = transform.inv(given[name]) if name in given else jnp.zeros(shape)
            return transform(start[name])

        handlers.substitute(self._declaration, substitute_fn=choose)(**self._arguments)
        if not start:
            raise InputError("The declaration has nothing to estimate: give it a sample site without obs=.")
        return start
