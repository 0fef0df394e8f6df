"""The distributions that a gene's or a guide's readings may have.

`eta` is the linear predictor: the log mean of counts, or the mean of a Gaussian. Minus a log density is split
into a `misfit` that depends on eta and a `remainder` that does not, and so is alike in both groups of cells.
"""

import math
from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions

from countzoo.numerics.negative_binomial import NegativeBinomial, saturated_log_prob
from countzoo.numerics.noise import poisson
from countzoo.numerics.special import log, log1p


class Likelihood(ABC):
    counts = True
    has_dispersion = True

    @abstractmethod
    def distribution(self, eta: Array, dispersion: Array) -> distributions.Distribution: ...

    @abstractmethod
    def misfit(self, y: Array, eta: Array, dispersion: Array) -> Array: ...

    @abstractmethod
    def remainder(self, y: Array, dispersion: Array) -> Array: ...

    @abstractmethod
    def by_eta(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        """The misfit's first and second derivative."""

    @abstractmethod
    def by_log_dispersion(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        """The misfit's first derivative, and that derivative's by eta and by the log dispersion."""

    @abstractmethod
    def shift(self, y: Array, eta: Array, weights: Array) -> Array:
        """The constant to add to eta, in closed form. For the negative binomial it is only a start."""

    @abstractmethod
    def moment_dispersion(self, y: Array, eta: Array, weights: Array) -> Array: ...


class Poisson(Likelihood):
    has_dispersion = False

    def distribution(self, eta: Array, dispersion: Array) -> distributions.Distribution:
        return _PoissonCounts(jnp.exp(eta), validate_args=False)

    def misfit(self, y: Array, eta: Array, dispersion: Array) -> Array:
        return jnp.exp(eta) - y * eta

    def remainder(self, y: Array, dispersion: Array) -> Array:
        return jax.scipy.special.gammaln(y + 1)

    def by_eta(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        return jnp.exp(eta) - y, jnp.exp(eta)

    def by_log_dispersion(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        return (jnp.zeros_like(y),) * 3

    def shift(self, y: Array, eta: Array, weights: Array) -> Array:
        # A hundredth of a read keeps a group of zeros finite.
        return jnp.log((weights @ y + 0.01) / (weights @ jnp.exp(eta)))

    def moment_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = jnp.exp(eta)
        return jnp.maximum((weights * ((y - mean) ** 2 - mean)).sum() / (weights * mean**2).sum(), 1e-3)


class NB(Poisson):
    """The variance is mean * (1 + excess), where excess = dispersion * mean."""

    has_dispersion = True

    def distribution(self, eta: Array, dispersion: Array) -> distributions.Distribution:
        return NegativeBinomial(eta, dispersion)

    def misfit(self, y: Array, eta: Array, dispersion: Array) -> Array:
        return (y + 1 / dispersion) * log1p(dispersion * jnp.exp(eta)) - y * eta

    def remainder(self, y: Array, dispersion: Array) -> Array:
        at_own_mean = jnp.where(y > 0, self.misfit(y, log(jnp.maximum(y, 1)), dispersion), 0)
        return -saturated_log_prob(y, dispersion) - at_own_mean

    def by_eta(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        mean = jnp.exp(eta)
        damping = 1 / (1 + dispersion * mean)
        return (mean - y) * damping, mean * (1 + dispersion * y) * damping**2

    def by_log_dispersion(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        mean = jnp.exp(eta)
        excess, damping = dispersion * mean, 1 / (1 + dispersion * mean)
        of_zero, cross = mean * damping - log1p(excess) / dispersion, (y - mean) * excess * damping**2
        return y * excess * damping + of_zero, cross, cross - of_zero


class Gaussian(Likelihood):
    """The dispersion is the variance."""

    counts = False

    def distribution(self, eta: Array, dispersion: Array) -> distributions.Distribution:
        return distributions.Normal(eta, jnp.sqrt(dispersion), validate_args=False)

    def misfit(self, y: Array, eta: Array, dispersion: Array) -> Array:
        return (y - eta) ** 2 / (2 * dispersion)

    def remainder(self, y: Array, dispersion: Array) -> Array:
        return jnp.broadcast_to(jnp.log(2 * math.pi * dispersion) / 2, y.shape)

    def by_eta(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        return (eta - y) / dispersion, jnp.full_like(y, 1 / dispersion)

    def by_log_dispersion(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        misfit = self.misfit(y, eta, dispersion)
        return -misfit, (y - eta) / dispersion, misfit

    def shift(self, y: Array, eta: Array, weights: Array) -> Array:
        return weights @ (y - eta) / weights.sum(-1)

    def moment_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return (weights * (y - eta) ** 2).sum() / weights.sum()


LIKELIHOODS: dict[str, Likelihood] = {"poisson": Poisson(), "negative_binomial": NB(), "gaussian": Gaussian()}


class _PoissonCounts(distributions.Poisson):
    """With a sampler that ends at the huge rates that a weak prior draws."""

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return poisson(key, jnp.broadcast_to(self.rate, self.shape(sample_shape)))


class Weighted(distributions.Distribution):
    """Each reading's log density counts with its weight."""

    pytree_data_fields = ("base_dist", "weights")

    def __init__(self, base_dist: distributions.Distribution, weights: Array) -> None:
        self.base_dist, self.weights = base_dist, weights
        super().__init__(base_dist.batch_shape, validate_args=False)

    @property
    def support(self) -> distributions.constraints.Constraint:
        return self.base_dist.support

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        return self.weights * self.base_dist.log_prob(value)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)


class Gated(distributions.Distribution):
    """Zero where the gate is shut, and `counts` where it is open."""

    support = distributions.constraints.nonnegative_integer
    pytree_data_fields = ("counts", "gate")

    def __init__(self, counts: distributions.Distribution, gate: Array) -> None:
        self.counts, self.gate = counts, gate
        super().__init__(jnp.broadcast_shapes(counts.batch_shape, gate.shape), validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        return jnp.where(self.gate > 0, self.counts.log_prob(value), jnp.where(value > 0, -jnp.inf, 0))

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.gate * self.counts.expand(self.batch_shape).sample(key, sample_shape)
