"""One gene of the threshold model, given the ROIs' signal size factors alpha and the gene's threshold t.

    threshold:     counts_j ~ NB(max(level - t, 0) alpha_j + min(level, t) alpha0_j, dispersion)
    convolution:   counts_j = Poisson(t alpha0_j) + NB(level alpha_j, dispersion)

alpha and the background size factors alpha0 each sum to 1. The priors are weak; `vagueness` makes them flat.
"""

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Normal, Poisson, constraints

from countzoo.models.geomx.priors import log_dispersion_prior
from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.special import log

LEVEL_SD = 5.0
# The corner at level = t is rounded over this share of t, so that a maximum on it can be found.
_CORNER = 0.002


def gene(
    counts: Array | None,
    threshold: Array,
    signal_size: Array,
    background_size: Array,
    vagueness: Array,
    terms: int | None,
) -> None:
    """`terms` is None for the threshold form; see `PoissonPlusNB`."""
    level = jnp.exp(numpyro.sample("log_level", Normal(jnp.log(threshold), vagueness * LEVEL_SD)))
    dispersion = jnp.exp(numpyro.sample("log_dispersion", log_dispersion_prior(vagueness)))
    numpyro.deterministic("signal", signal(level, threshold, terms))
    with numpyro.plate("roi", len(signal_size)):
        numpyro.sample(
            "counts", count(level, dispersion, threshold, signal_size, background_size, terms), obs=counts
        )


def signal(level: Array, threshold: Array, terms: int | None) -> Array:
    """The expected total of the signal over all ROIs."""
    corner = _CORNER * threshold
    return level if terms else corner * jax.nn.softplus((level - threshold) / corner)


def count(
    level: Array,
    dispersion: Array,
    threshold: Array,
    signal_size: Array,
    background_size: Array,
    terms: int | None,
) -> Distribution:
    if terms:
        return PoissonPlusNB(threshold * background_size, jnp.log(level * signal_size), dispersion, terms)
    return NegativeBinomial(log(threshold_mean(level, threshold, signal_size, background_size)), dispersion)


def threshold_mean(level: Array, threshold: Array, signal_size: Array, background_size: Array) -> Array:
    above = signal(level, threshold, None)
    return above * signal_size + (level - above) * background_size


class PoissonPlusNB(Distribution):
    """The sum of a Poisson and a negative binomial count, summing over Poisson counts below `terms`."""

    support = constraints.nonnegative_integer
    pytree_data_fields = ("rate", "log_mean", "dispersion")
    pytree_aux_fields = ("terms",)

    def __init__(self, rate: Array, log_mean: Array, dispersion: Array, terms: int) -> None:
        self.rate, self.log_mean, self.dispersion, self.terms = rate, log_mean, dispersion, terms
        super().__init__(jnp.broadcast_shapes(rate.shape, log_mean.shape), validate_args=False)

    @property
    def mean(self) -> Array:
        return self.rate + jnp.exp(self.log_mean)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        background = jnp.arange(float(self.terms))
        rest = value[..., None] - background
        poisson = Poisson(self.rate[..., None] + 1e-100, validate_args=False).log_prob(background)
        joint = poisson + NegativeBinomial(self.log_mean[..., None], self.dispersion).log_prob(
            jnp.maximum(rest, 0)
        )
        return jax.nn.logsumexp(jnp.where(rest >= 0, joint, -jnp.inf), axis=-1)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        parts = Poisson(self.rate), NegativeBinomial(self.log_mean, self.dispersion)
        first, second = (
            p.expand(self.batch_shape).sample(k, sample_shape)
            for p, k in zip(parts, jax.random.split(key), strict=True)
        )
        return first + second
