"""A choice between classes as a continuous latent site, so that stock NUTS keeps what depends on it.

NumPyro sums a discrete latent out, and its draws then lack every site that depends on the class. Here each
class runs for an exponential time, divided by its probability given the data, and the quickest is chosen. In
the posterior those times are independent of all other sites, so a sampler has nothing to jump over. The
site's density makes this an exact change of variables, whichever data are observed.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Logistic, constraints

_TINY = -15.0
"""Below this, softplus(x) is exp(x) to seven digits."""


def choose(name: str, log_weights: Array, log_likelihoods: Array) -> Array:
    """A class with these prior weights. `log_likelihoods` are of the data at hand, under each class."""
    race = Race(jax.nn.log_softmax(log_weights), jax.nn.log_softmax(log_weights + log_likelihoods))
    return race.winner(numpyro.sample(name, race))


class Race(Distribution):
    """Of a value for each class, whose softplus is its exponential time."""

    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("log_prior", "log_posterior")

    def __init__(self, log_prior: Array, log_posterior: Array) -> None:
        self.log_prior, self.log_posterior = log_prior, log_posterior
        super().__init__(event_shape=log_prior.shape, validate_args=False)

    def winner(self, value: Array) -> Array:
        log_times = jnp.where(value < _TINY, value, jnp.log(jax.nn.softplus(value)))
        return jnp.argmin(log_times - self.log_posterior, axis=-1)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        tilt = (self.log_prior - self.log_posterior)[self.winner(value)]
        return Logistic().log_prob(value).sum(axis=-1) + tilt

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """The winner comes from the prior, and the others finish an exponential time after it."""
        assert key is not None
        keys, shape = jax.random.split(key, 3), sample_shape + self.event_shape
        winner = jax.random.categorical(keys[0], self.log_prior, shape=sample_shape)
        # Minus a Gumbel variable is the logarithm of an exponential one.
        first, later = -jax.random.gumbel(keys[1], (*sample_shape, 1)), -jax.random.gumbel(keys[2], shape)
        later = jnp.where(jnp.arange(shape[-1]) == winner[..., None], -jnp.inf, later)
        log_times = jnp.logaddexp(self.log_posterior + first, later)
        return jnp.where(log_times < _TINY, log_times, jnp.log(jnp.expm1(jnp.exp(log_times))))
