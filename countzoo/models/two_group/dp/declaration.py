"""All genes' fold changes under a Dirichlet process, in its truncated stick-breaking form.

    rho_g ~ G,   G ~ DP(M, p0 * (point at 1) + (1 - p0) * Gamma(rho_shape, rho_rate))
    counts_g ~ the Poisson-Gamma hierarchy given rho_g, whose integral is the gene's curve at -log rho_g

The clusters on the point are one cluster, exactly: G = null_weight * (point at 1) + the rest, where
null_weight ~ Beta(M p0, M (1 - p0)) and the rest is DP(M (1 - p0), Gamma). Its sticks, which are
Beta(1, M (1 - p0)), are written as 1 - exp(-gap), which keeps the digits of a stick near 1.
"""

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Beta, Categorical, Exponential, Gamma

from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.protocol.traits import Traits

IDENTIFIED = ("unchanged", "mean_change", "mean_size")


# With this error in the share of unchanged genes, two runs' null probabilities differ by about 0.02 at most.
@Traits(identified=IDENTIFIED, tolerable_error=0.007)
def genes(
    curves: Curves,
    concentration: Array | tuple[Array, Array],
    null_probability: Array,
    rho_shape: Array,
    rho_rate: Array,
    noise: Array,
    max_clusters: int,
) -> None:
    """`concentration` is M, or the shape and rate of its prior."""
    if isinstance(concentration, tuple):
        concentration = numpyro.sample("concentration", Gamma(*concentration))
    novelty = concentration * (1 - null_probability)
    null_weight = numpyro.sample("null_weight", Beta(concentration * null_probability, novelty))
    gaps = numpyro.sample("gaps", Exponential(novelty).expand([max_clusters - 1]).to_event(1))
    rho = numpyro.sample("rho", Gamma(rho_shape, rho_rate).expand([max_clusters]).to_event(1))

    log_weights = stick_weights(jnp.log(null_weight), jnp.log1p(-null_weight), gaps)
    changes = jnp.append(0, -jnp.log(rho))
    table = log_likelihoods(curves, changes)
    with numpyro.plate("gene", len(table)) as gene:
        cluster = numpyro.sample("cluster", Categorical(logits=log_weights))
        numpyro.factor("counts", table[gene, cluster])

    weights, bounded = numpyro.deterministic("weights", jnp.exp(log_weights)), jnp.tanh(changes / 4) * 4
    numpyro.deterministic("changes", changes)
    numpyro.deterministic("unchanged", weights @ (jnp.abs(changes) <= noise))
    numpyro.deterministic("mean_change", weights @ bounded)
    numpyro.deterministic("mean_size", weights @ jnp.abs(bounded))
    numpyro.deterministic("clusters", (1 - (1 - weights[1:]) ** len(table)).sum())


def stick_weights(log_null: Array, log_rest: Array, gaps: Array) -> Array:
    """Log weights: the null's, and then each cluster's. The last takes what is left of the stick."""
    left = log_rest - jnp.append(0, gaps.cumsum())
    return jnp.append(log_null, left + jnp.append(jnp.log(-jnp.expm1(-gaps)), 0))


def log_likelihoods(curves: Curves, changes: Array) -> Array:
    """Genes x clusters."""
    return jax.vmap(lambda curve: curve(changes)[0])(curves)
