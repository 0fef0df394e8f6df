"""The declaration's parameters as one unconstrained vector, for the steps that are written by hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from countzoo.models.mixed.declaration import Priors, parameter_sites, parameters
from countzoo.models.mixed.likelihood import Gene, Parameters


class Positions:
    """Which sites there are, their bounds and their prior are all read from the declaration."""

    def __init__(self, gene: Gene, priors: Priors) -> None:
        self._gene, self._priors = gene, priors._replace(restricted=False)
        zeros: dict[str, jax.Array] = {}
        self._run(lambda site: zeros.setdefault(site["name"], jnp.zeros(site["fn"].shape())))
        _, self._split = ravel_pytree(zeros)
        self.names = np.array([name for name in sorted(zeros) for _ in range(zeros[name].size)])
        """The site of each coordinate."""

    def at(self, position: jax.Array) -> Parameters:
        values = self._split(position)
        return self._run(lambda site: values[site["name"]])

    def potential(self, position: jax.Array) -> jax.Array:
        """Minus the log prior, Jacobians included and REML's term left out."""
        return potential_energy(parameters, (self._gene, self._priors), {}, self._split(position))

    def _run(self, unconstrained: Any) -> Parameters:
        def value(site: dict[str, Any]) -> jax.Array | None:
            return biject_to(site["fn"].support)(unconstrained(site)) if site["type"] == "sample" else None

        return handlers.substitute(parameter_sites, substitute_fn=value)(self._gene, self._priors)
