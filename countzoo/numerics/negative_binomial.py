"""The negative binomial of every model: mean mu and variance mu + dispersion * mu^2.

The density is split as  log p(y | mu) = log p(y | mean y) - deviance / 2,  with Stirling's series in the
first part. No two large terms cancel, so it keeps its digits for huge counts and for dispersions near zero,
where differences of log-gamma functions lose them; and its derivatives need no polygamma function.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes

from countzoo.numerics.noise import poisson
from countzoo.numerics.special import log, stirling_error

POISSON = 1e-14
"""A dispersion that no count can tell from zero."""


def half_deviance(count: ArrayLike, log_mean: ArrayLike, dispersion: ArrayLike) -> jax.Array:
    """log p(y | mean y) - log p(y | mu): all of the density that depends on the mean."""
    return _half_deviance(jax.lax.stop_gradient(1.0 * jnp.asarray(count)), log_mean, 1 / dispersion)


def log_mean_derivatives(
    count: jax.Array, mean: jax.Array, dispersion: ArrayLike
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Of `half_deviance`: the first, the second, and the second's expectation."""
    damped = 1 / (1 + dispersion * mean)
    expected = mean * damped
    return (mean - count) * damped, expected * (1 + dispersion * count) * damped, expected


def saturated_log_prob(count: ArrayLike, dispersion: ArrayLike) -> jax.Array:
    """log p(y | mean y): all of the density that does not depend on the mean."""
    count, size = jnp.asarray(count), 1 / jnp.asarray(dispersion)
    y = jnp.where(count > 0, count, 1.0)
    normal = -0.5 * log(2 * math.pi * y * (1 + y / size))
    correction = stirling_error(y + size) - stirling_error(size) - stirling_error(y)
    return jnp.where(count > 0, normal + correction, 0)


class NegativeBinomial(Distribution):
    """Counts with mean exp(log_mean) and variance mean + dispersion * mean^2."""

    arg_constraints: ClassVar = {"log_mean": constraints.real, "dispersion": constraints.positive}
    support = constraints.nonnegative_integer

    def __init__(self, log_mean: ArrayLike, dispersion: ArrayLike) -> None:
        self.log_mean, self.dispersion = promote_shapes(log_mean, dispersion)
        shape = jnp.broadcast_shapes(jnp.shape(log_mean), jnp.shape(dispersion))
        super().__init__(batch_shape=shape, validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> jax.Array:
        saturated = saturated_log_prob(value, self.dispersion)
        return saturated - half_deviance(value, self.log_mean, self.dispersion)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        gamma_key, poisson_key = jax.random.split(key)
        noise = jax.random.gamma(gamma_key, 1 / self.dispersion, sample_shape + self.batch_shape)
        return poisson(poisson_key, self.mean * self.dispersion * noise)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(jnp.exp(self.log_mean), self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return self.mean * (1 + self.dispersion * self.mean)


@jax.custom_jvp
def _half_deviance(y: jax.Array, log_mean: Any, size: Any) -> jax.Array:
    mu, safe_y = jnp.exp(log_mean), jnp.where(y > 0, y, 1)
    odds_ratio = _log_ratio(safe_y * (mu + size), mu * (safe_y + size), size * (safe_y - mu))
    return jnp.where(y > 0, y * odds_ratio, 0) + size * _log_ratio(mu + size, y + size, mu - y)


@_half_deviance.defjvp
def _half_deviance_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # Derivatives are by hand here and in `stirling_error`: automatic ones make far larger programs.
    (y, log_mean, size), (_, d_log_mean, d_size) = primals, tangents
    mu = jnp.exp(log_mean)
    by_log_mean = (mu - y) / (1 + mu / size)
    by_size = _log_ratio(mu + size, y + size, mu - y) - (mu - y) / (mu + size)
    return _half_deviance(y, log_mean, size), by_log_mean * d_log_mean + by_size * d_size


def _log_ratio(top: jax.Array, bottom: jax.Array, difference: jax.Array) -> jax.Array:
    """log(top / bottom), to full precision near 1 too; `log1p` would be, but at four times the cost."""
    ratio = top / bottom
    rounding = (difference / bottom - (ratio - 1)) / ratio
    return log(ratio) + jnp.where(ratio > 0.5, rounding, 0)
