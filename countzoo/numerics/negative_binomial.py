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

_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 8


def half_deviance(count: ArrayLike, log_mean: ArrayLike, dispersion: ArrayLike) -> jax.Array:
    """log p(y | mean y) - log p(y | mu): all of the density that depends on the mean."""
    return _half_deviance(jax.lax.stop_gradient(1.0 * jnp.asarray(count)), log_mean, 1 / dispersion)


def saturated_log_prob(count: ArrayLike, dispersion: ArrayLike) -> jax.Array:
    """log p(y | mean y): all of the density that does not depend on the mean."""
    count, size = jnp.asarray(count), 1 / jnp.asarray(dispersion)
    y = jnp.where(count > 0, count, 1.0)
    normal = -0.5 * jnp.log(2 * math.pi * y * (1 + y / size))
    correction = _stirling_error(y + size) - _stirling_error(size) - _stirling_error(y)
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
        return jax.random.poisson(poisson_key, self.mean * self.dispersion * noise)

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
    # Derivatives are by hand here and below: the automatic ones make programs several times larger.
    (y, log_mean, size), (_, d_log_mean, d_size) = primals, tangents
    mu = jnp.exp(log_mean)
    excess = (mu - y) / (mu + size)
    by_size = _log_ratio(mu + size, y + size, mu - y) - excess
    return _half_deviance(y, log_mean, size), size * excess * d_log_mean + by_size * d_size


def _log_ratio(top: jax.Array, bottom: jax.Array, difference: jax.Array) -> jax.Array:
    """log(top / bottom), to full precision near 1 too; `log1p` would be, but at four times the cost."""
    ratio = top / bottom
    rounding = (difference / bottom - (ratio - 1)) / ratio
    return jnp.log(ratio) + jnp.where(ratio > 0.5, rounding, 0)


@jax.custom_jvp
def _stirling_error(x: jax.Array) -> jax.Array:
    """log Gamma(x) less Stirling's approximation to it, within 1e-13 for any x > 0."""
    small, far, low = _shifted(x)
    series = _polynomial(_STIRLING_SERIES, far**-2) / far
    steps = math.prod(1 + step / low for step in range(1, _SHIFT))
    shift = (low + _SHIFT - 0.5) * jnp.log(1 + _SHIFT / low) - jnp.log(steps) - _SHIFT
    return series + jnp.where(small, shift, 0)


@_stirling_error.defjvp
def _stirling_error_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (x,), (dx,) = primals, tangents
    small, far, low = _shifted(x)
    slopes = tuple(-(2 * k + 1) * term for k, term in enumerate(_STIRLING_SERIES))
    series = _polynomial(slopes, far**-2) / far**2
    steps = sum(1 / (low + step) for step in range(1, _SHIFT))
    shift = jnp.log(1 + _SHIFT / low) - 0.5 / low - 0.5 / (low + _SHIFT) - steps
    return _stirling_error(x), (series + jnp.where(small, shift, 0)) * dx


def _shifted(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The series needs a large argument: small ones are moved up by Gamma(x + 1) = x Gamma(x)."""
    small = x < _SHIFT
    return small, jnp.where(small, x + _SHIFT, x), jnp.where(small, x, 1.0)


def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total
