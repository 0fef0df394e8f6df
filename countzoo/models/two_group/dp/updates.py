"""The collapsed Gibbs sampler, on the Chinese restaurant with every gene's own parameters integrated out.

Table 0 is the point at no change. A sweep takes the declaration's sites to new ones in five exact steps:

1. seat the genes by the weights, and forget those;
2. reseat each gene in turn given the others (Neal 2000, algorithm 8, the empty tables being the candidates);
3. update M given the seating;
4. move weights and fold changes with nearly all seats summed out (`metropolis`), thousands at once;
5. break the rest of the stick over the empty tables, with new fold changes from the base measure.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from countzoo.models.two_group.dp.declaration import log_likelihoods, stick_weights
from countzoo.models.two_group.dp.metropolis import Mover, likelihoods_from
from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.noise import as_key, normal, substream, uniform
from countzoo.numerics.special import log
from countzoo.numerics.trees import Tree

_CONCENTRATION_STEPS = 8


@dataclass(frozen=True)
class Restaurant:
    curves: Curves
    concentration: Any
    """M, or the shape and rate of its prior."""
    null_probability: Array
    rho_shape: Array
    rho_rate: Array
    noise: Array
    max_clusters: int

    def sweep(self, position: Array, stream: Array) -> Array:
        streams = substream(stream, jnp.arange(6))
        concentration, log_weights, changes = self._unpack(position)
        likelihoods = likelihoods_from(log_likelihoods(self.curves, changes))
        seats = (jnp.exp(log_weights) * likelihoods / _waits(streams[0], likelihoods.shape)).argmax(axis=1)
        seats, sizes = self.reseat(seats, likelihoods, concentration, streams[1])
        if isinstance(self.concentration, tuple):
            concentration = self._update_concentration(concentration, sizes, streams[2])

        null_mass, novelty = (
            concentration * self.null_probability,
            concentration * (1 - self.null_probability),
        )
        masses = sizes.at[0].add(null_mass)
        log_masses = jax.random.loggamma(as_key(streams[3]), jnp.append(masses + (masses == 0), novelty))
        log_total = jax.nn.logsumexp(log_masses[:-1], where=masses > 0)
        weights = jnp.where(masses > 0, jnp.exp(log_masses[:-1] - log_total), 0)
        mover = Mover.anchored(
            self.curves, seats, len(sizes), null_mass, self.rho_shape, self.rho_rate, streams[4]
        )
        weights, changes = mover.run(weights, changes, likelihoods)
        return self._pack(
            concentration, weights, log_masses[-1] - log_total, masses == 0, changes, streams[5]
        )

    def reseat(
        self, seats: Array, likelihoods: Array, concentration: Array, stream: Array
    ) -> tuple[Array, Array]:
        """Each gene's table after one pass, and the tables' sizes."""
        tables = jnp.arange(likelihoods.shape[1])
        null_mass, novelty = (
            concentration * self.null_probability,
            concentration * (1 - self.null_probability),
        )

        def seat(sizes: Array, gene: Tree) -> tuple[Array, Array]:
            others = sizes - (tables == gene[0])
            empty = (others == 0) & (tables > 0)
            appeal = jnp.where(empty, novelty / empty.sum(), others + null_mass * (tables == 0))
            chosen = (appeal * gene[1]).argmax()
            return others + (tables == chosen), chosen

        sizes = jnp.zeros(len(tables)).at[seats].add(1)
        sizes, seats = jax.lax.scan(seat, sizes, (seats, likelihoods / _waits(stream, likelihoods.shape)))
        return seats, sizes

    def _update_concentration(self, concentration: Array, sizes: Array, stream: Array) -> Array:
        def log_posterior(log_value: Array) -> Array:
            value = jnp.exp(log_value)
            null_mass = value * self.null_probability
            seating = gammaln(null_mass + sizes[0]) - gammaln(null_mass) + (sizes[1:] > 0).sum() * log_value
            prior = log_gamma_density(log_value, *self.concentration)
            return prior + seating + gammaln(value) - gammaln(value + sizes.sum())

        def step(current: Array, chance: Tree) -> tuple[Array, None]:
            proposal = current + 0.7 * chance[0]
            old, new = jax.vmap(log_posterior)(jnp.array([current, proposal]))
            return jnp.where(new - old > -chance[1], proposal, current), None

        shape = (_CONCENTRATION_STEPS,)
        chances = normal(substream(stream, 0), shape), _waits(substream(stream, 1), shape)
        return jnp.exp(jax.lax.scan(step, jnp.log(concentration), chances)[0])

    def _unpack(self, position: Array) -> tuple[Array, Array, Array]:
        sites = ravel_pytree(
            self._sites(0.0, jnp.zeros(self.max_clusters - 1), 0.0, jnp.zeros(self.max_clusters))
        )[1](position)
        odds = sites["null_weight"]
        log_weights = stick_weights(
            jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds), jnp.exp(sites["gaps"])
        )
        concentration = jnp.exp(sites["concentration"]) if "concentration" in sites else self.concentration
        return concentration, log_weights, jnp.append(0, -sites["rho"])

    def _pack(
        self,
        concentration: Array,
        weights: Array,
        log_spare: Array,
        empty: Array,
        changes: Array,
        stream: Array,
    ) -> Array:
        """`log_spare` is the empty tables' weight, over that of the others."""
        waits = _waits(substream(stream, 0), (2, len(weights)))
        gaps = jnp.where(empty, waits[0] / (concentration * (1 - self.null_probability)), 0)
        is_last = empty.cumsum() == empty.sum()
        spare = log_spare - (gaps.cumsum() - gaps) + jnp.where(is_last, 0, jnp.log(-jnp.expm1(-gaps)))
        log_weights = jnp.where(empty, spare, jnp.log(jnp.maximum(weights, 1e-300)))
        fresh = jax.random.loggamma(as_key(substream(stream, 1)), self.rho_shape, weights.shape)
        log_rho = jnp.where(empty, fresh - jnp.log(self.rho_rate), -changes)

        # Sticks are broken in size-biased order.
        order = 1 + jnp.argsort((jnp.log(waits[1]) - log_weights)[1:])
        left = jax.lax.cumlogsumexp(log_weights[order], reverse=True)
        log_gaps = jnp.log(jnp.maximum(jax.nn.softplus(log_weights[order][:-1] - left[1:]), 1e-300))
        sites = self._sites(jnp.log(concentration), log_gaps, log_weights[0] - left[0], log_rho[order])
        return ravel_pytree(sites)[0]

    def _sites(self, concentration: Tree, gaps: Array, null_weight: Tree, rho: Array) -> dict[str, Array]:
        free = {"concentration": concentration} if isinstance(self.concentration, tuple) else {}
        return free | {"gaps": gaps, "null_weight": null_weight, "rho": rho}


def _waits(stream: Array, shape: tuple[int, ...]) -> Array:
    """Standard exponentials. The largest of weight / wait is a draw by weight."""
    return -log(uniform(stream, shape))
