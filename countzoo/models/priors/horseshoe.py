"""The horseshoe prior (Carvalho, Polson and Scott 2010), with its local scale integrated out."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

_STEP = 0.5
_LOCAL_SCALES = 0.1 * np.exp(_STEP * np.arange(33))
_WEIGHTS = _STEP * 2 / math.pi * _LOCAL_SCALES / (1 + _LOCAL_SCALES**2)
_WEIGHTS[0] += 1 - _WEIGHTS.sum()


class Horseshoe(Distribution):
    """Normal(0, scale * local), where local ~ HalfCauchy(1).

    The exact density is infinite at zero, where every mode would lie and a sampler would stick. So local
    scales below a tenth count as a tenth, which rounds the peak off.
    """

    arg_constraints: ClassVar = {"scale": constraints.positive}
    support = constraints.real

    def __init__(self, scale: ArrayLike = 1.0, *, validate_args: bool | None = None) -> None:
        self.scale = scale
        super().__init__(batch_shape=jnp.shape(scale), validate_args=validate_args)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> jax.Array:
        sds = jnp.asarray(self.scale)[..., None] * _LOCAL_SCALES
        heights = jnp.log(_WEIGHTS / (sds * math.sqrt(2 * math.pi)))
        return jax.nn.logsumexp(heights - (jnp.asarray(value)[..., None] / sds) ** 2 / 2, axis=-1)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        (local_key, normal_key), shape = jax.random.split(key), self.shape(sample_shape)
        local = jax.random.choice(local_key, _LOCAL_SCALES, shape, p=_WEIGHTS)
        return self.scale * local * jax.random.normal(normal_key, shape)
