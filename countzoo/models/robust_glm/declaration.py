"""One gene of the robust GLM: a regression of its log counts, whose noise is correlated between samples.

    log_counts ~ Normal(design @ coef + offset, variance * Sigma),   coef free
    variance / trend ~ sum_k weight_k InverseGamma(scale_k)

Sigma, the prior and the trend in abundance are learnt from all genes. Sigma holds each sample's quality and
the hidden factors. It is given as `mixing @ mixing.T`, whose first columns are the tested directions. Along
those, where no residual shows it, a gene's noise is wider by `widening` and by a `stretch` of its own:

    stretch ~ InverseGamma(shape, shape),   shape = STRETCH_DF / 2 for each tested direction

The option `priors` can replace the prior on the variance, and put one on the fold change. Below a few reads
the log scale flattens, so that `coef` shows only the share `attenuation` of that change.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, InverseGamma, Normal, constraints

from countzoo.models.priors.contrasts import OnContrasts
from countzoo.models.priors.prior import Prior
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.models.robust_glm.hidden_variation import STRETCH_DF
from countzoo.models.robust_glm.variances import COMPONENT_DF
from countzoo.numerics.linalg import times
from countzoo.numerics.special import logsumexp


def gene(
    log_counts: Array | None,
    trend: Array,
    widening: Array,
    shift: Array,
    attenuation: Array,
    design: Array,
    mixing: Array,
    unmixing: Array,
    mixture: tuple[Array, Array],
    variance_prior: Prior | None = None,
    effect_prior: OnContrasts | None = None,
) -> None:
    """`shift` is the offset along each tested direction, and `mixture` holds log weights and scales."""
    tested, offset = jnp.arange(len(mixing)) < len(shift), -times(mixing[:, : len(shift)], shift)
    if effect_prior is not None:
        coef = numpyro.sample("coef", effect_prior.attenuated(attenuation).distribution())
    else:
        coef = numpyro.sample("coef", Normal(0, FREE_SCALE).expand(design.shape[1:]).to_event(1))
    if variance_prior is not None:
        variance = numpyro.sample("variance", variance_prior.distribution())
    else:
        variance = numpyro.sample("variance", VarianceMixture(mixture[0], trend * mixture[1]))
    shape = STRETCH_DF / 2 * len(shift)
    stretch = numpyro.sample("stretch", InverseGamma(shape, shape))
    sds = jnp.sqrt(variance * jnp.where(tested, widening * stretch, 1))
    noisy = MixedNormals(times(design, coef) + offset, sds, mixing, unmixing)
    numpyro.sample("log_counts", noisy, obs=log_counts)


class MixedNormals(Distribution):
    """`mean + mixing @ Normal(0, sds)`. The inverse is given, so that no gene has a matrix to factorise."""

    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("loc", "sds", "mixing", "unmixing")

    def __init__(self, loc: Array, sds: Array, mixing: Array, unmixing: Array) -> None:
        self.loc, self.sds, self.mixing, self.unmixing = loc, sds, mixing, unmixing
        super().__init__(event_shape=loc.shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        """Less the log determinant of `mixing`, which is the same for all genes and parameters."""
        return Normal(0, self.sds).log_prob((value - self.loc) @ self.unmixing.T).sum(axis=-1)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return self.loc + Normal(0, self.sds).sample(key, sample_shape) @ self.mixing.T


class VarianceMixture(Distribution):
    """Of inverse gamma distributions that are narrow enough to make up any shape."""

    support = constraints.positive
    pytree_data_fields: ClassVar = ("log_weights", "scales")

    def __init__(self, log_weights: Array, scales: Array) -> None:
        self.log_weights, self.scales = log_weights, scales
        super().__init__(validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        shape = COMPONENT_DF / 2
        ratio = shape * self.scales / value[..., None]
        return (
            logsumexp(self.log_weights + shape * jnp.log(ratio) - ratio) - jnp.log(value) - math.lgamma(shape)
        )

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        choice_key, variance_key = jax.random.split(key)
        scale = jnp.take(
            self.scales, jax.random.categorical(choice_key, self.log_weights, shape=sample_shape)
        )
        return InverseGamma(COMPONENT_DF / 2, COMPONENT_DF / 2 * scale).sample(variance_key)
