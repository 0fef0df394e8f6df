"""A gene's counts in new samples of typical quality, back from the log scale."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, ImproperUniform, Normal, constraints

from countzoo.numerics.linalg import times


def new_gene(counts: Array, depth: Array, design: Array) -> None:
    """For draws from the posterior. `depth` is each sample's over the log scale's common depth."""
    coef = numpyro.sample("coef", ImproperUniform(constraints.real_vector, (), design.shape[1:]))
    variance = numpyro.sample("variance", ImproperUniform(constraints.positive, (), ()))
    numpyro.sample("counts", _Counts(times(design, coef), variance, depth), obs=counts)


class _Counts(Distribution):
    """Whose logs are normal. On that scale n reads are very nearly log(n + 1/2) + Euler's constant."""

    support = constraints.nonnegative_integer
    pytree_data_fields: ClassVar = ("level", "noise", "depth")

    def __init__(self, level: Array, variance: Array, depth: Array) -> None:
        self.level, self.noise, self.depth = level, variance, depth
        super().__init__(batch_shape=level.shape, validate_args=False)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.rint(self._count(Normal(self.level, jnp.sqrt(self.noise)).sample(key, sample_shape)))

    @property
    def mean(self) -> Array:
        return self._count(self.level + self.noise / 2)

    def _count(self, level: Array) -> Array:
        return self.depth * jnp.maximum(jnp.exp(level - np.euler_gamma) - 0.5, 0)
