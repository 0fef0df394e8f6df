"""The negative binomial for users' own models: the density of ours, made safe for any parameters."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from countzoo.numerics import negative_binomial


class NegativeBinomial(negative_binomial.NegativeBinomial):
    """Counts with mean exp(log_mean) and variance mean + dispersion * mean^2.

    A dispersion of 0 gives the Poisson distribution, and a log_mean of minus infinity gives zeros only.
    """

    arg_constraints: ClassVar = {
        "log_mean": constraints.less_than(float("inf")),
        "dispersion": constraints.nonnegative,
    }

    def __init__(
        self, log_mean: ArrayLike, dispersion: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        log_mean, dispersion = (1.0 * jnp.asarray(each) for each in (log_mean, dispersion))
        self.log_mean, self.dispersion = promote_shapes(log_mean, dispersion)
        shape = jnp.broadcast_shapes(log_mean.shape, dispersion.shape)
        Distribution.__init__(self, batch_shape=shape, validate_args=bool(validate_args))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> jax.Array:
        count, safe = jnp.asarray(value), self._within_range()
        # Beyond that range the log density is a straight line in the log mean.
        beyond = self.log_mean - safe.log_mean
        below = count * jnp.where((beyond < 0) & (count > 0), beyond, 0)
        above = jnp.where(beyond > 0, beyond, 0) / (1 / safe.mean + safe.dispersion)
        return jnp.where(count < 0, -jnp.inf, safe.log_prob(count) + below - above)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self._within_range().sample(key, sample_shape)

    def cdf(self, value: ArrayLike) -> jax.Array:
        safe, count = self._within_range(), jnp.floor(jnp.asarray(value))
        size, mean = 1 / safe.dispersion, safe.mean
        # At huge sizes the beta function loses more digits than the Poisson limit is off by.
        is_poisson = safe.dispersion * (1 + mean) < jnp.finfo(mean.dtype).eps ** 0.5
        tail = jnp.where(
            is_poisson, gammaincc(count + 1, mean), betainc(size, count + 1, size / (size + mean))
        )
        return jnp.where(count < 0, 0, tail)

    def _within_range(self) -> negative_binomial.NegativeBinomial:
        """Where no product of a mean and a size overflows. A negative dispersion gives NaN."""
        precise = jnp.result_type(self.log_mean, self.dispersion) == jnp.float64
        reach, least = (200.0, 1e-100) if precise else (40.0, 1e-18)
        dispersion = jnp.where(self.dispersion < 0, jnp.nan, jnp.maximum(self.dispersion, least))
        return negative_binomial.NegativeBinomial(jnp.clip(self.log_mean, -reach, reach), dispersion)
