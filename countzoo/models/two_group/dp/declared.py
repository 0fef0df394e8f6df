"""The gene of `predictive.py` without discrete sites, so that stock NUTS gives the fold change."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Categorical, Gamma, InverseGamma, MixtureSameFamily
from scipy.special import logsumexp, softmax

from countzoo.engine.chunks import take
from countzoo.models.two_group.declared import LEAST_WEIGHT, observe_one_of
from countzoo.models.two_group.dp.predictive import mean_distribution
from countzoo.models.two_group.likelihood_curves import Curves
from countzoo.models.two_group.marginal_likelihood import narrowed
from countzoo.protocol import Arrays

_POINTS = 127


def gene(
    counts: Array | None,
    seen: Array,
    log_size: Array,
    estimate: Array,
    alpha: Any,
    side: Array,
    inflation: Array,
    beta_shape: Array,
    beta_rate: Array,
    weights: Array,
    changes: Array,
) -> None:
    """The log fold change is one of `changes`. `alpha` is known, or the shape and rate of its prior."""
    if isinstance(alpha, tuple):
        alpha = numpyro.sample("alpha", Gamma(*alpha))
    # The geometric mean of the groups is alpha / (beta sqrt(rho)).
    levels = InverseGamma(beta_shape, beta_rate * alpha * jnp.exp(narrowed(changes, estimate, inflation) / 2))
    level = numpyro.sample("level", MixtureSameFamily(Categorical(weights), levels))
    log_weights = jnp.log(weights) + levels.log_prob(level)
    observe_one_of(
        changes, log_weights, counts, seen, log_size + jnp.log(level), side, alpha, estimate, inflation
    )


def priors_from_others(curves: Curves, weights: np.ndarray, changes: np.ndarray, rows: np.ndarray) -> Arrays:
    """For each gene, the mean of G given all other genes. The mean given all would count its data twice.

    `weights` and `changes` are draws x tables. A draw is weighted by one over the gene's likelihood under it.
    """
    priors = []
    for row in rows:
        log_likelihoods = np.asarray(take(curves, row)(jnp.asarray(changes))[0])
        shares = softmax(-logsumexp(log_likelihoods, b=weights, axis=1))
        priors.append(mean_distribution(weights * shares[:, None], changes, _POINTS))
    return {
        "weights": np.array([prior["weights"] for prior in priors]) + LEAST_WEIGHT,
        "changes": np.array([prior["changes"] for prior in priors]),
    }
