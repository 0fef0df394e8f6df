"""What the two models share when a gene is shown to stock NumPyro, or predicted in new samples."""

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import ImproperUniform, Normal, constraints

from countzoo.models.two_group.marginal_likelihood import narrowed
from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.race import choose
from countzoo.results.table import LOG2

LEAST_WEIGHT = 1e-30
"""Of a class, so that its logarithm is finite in single precision."""


def observe_one_of(
    changes: Array,
    log_weights: Array,
    counts: Array | None,
    seen: Array,
    log_level: Array,
    side: Array,
    alpha: Array,
    estimate: Array,
    inflation: Array,
) -> None:
    """The counts, under one of the log fold changes. `seen` are the fit's, and only help the sampler."""
    log_means = log_level + jnp.outer(narrowed(changes, estimate, inflation), side)
    chosen = choose("choice", log_weights, NegativeBinomial(log_means, 1 / alpha).log_prob(seen).sum(axis=1))
    numpyro.deterministic("log2_fc", jnp.asarray(changes)[chosen] / LOG2)
    with numpyro.plate("sample", len(side)):
        numpyro.sample("counts", NegativeBinomial(log_means[chosen], 1 / alpha), obs=counts)


def gene_in_new_samples(
    counts: Array,
    log_size: Array,
    side: Array,
    dispersion: Array | None = None,
    hidden_sd: Array | None = None,
) -> None:
    """For given draws of its own sites. Hidden factors move a new sample as much as they moved the fit's."""
    given = ImproperUniform(constraints.real, (), ())
    log_mean = (
        log_size + jnp.log(numpyro.sample("level", given)) + side * LOG2 * numpyro.sample("log2_fc", given)
    )
    if dispersion is None:
        dispersion = numpyro.sample("dispersion", given)
    with numpyro.plate("sample", len(side)):
        if hidden_sd is not None:
            log_mean += hidden_sd * numpyro.sample("hidden", Normal())
        numpyro.sample("counts", NegativeBinomial(log_mean, dispersion), obs=counts)
