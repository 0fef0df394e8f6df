"""One gene of the Dirichlet-process model, for its own draws, predictive checks and LOO.

    counts_i ~ Poisson(size_i * lambda_i),   lambda_i ~ Gamma(alpha, beta), with beta * rho if tested
    alpha ~ Gamma,   beta ~ Gamma,   rho ~ G

Lambda is integrated out, and G is its posterior mean, gathered onto a few points.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Categorical, Gamma, InverseGamma

from countzoo.models.two_group.marginal_likelihood import narrowed
from countzoo.numerics.negative_binomial import NegativeBinomial

_POINTS = 47


def gene(
    counts: Array,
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
    """`alpha` is known, or the shape and rate of its prior."""
    if isinstance(alpha, tuple):
        alpha = numpyro.sample("alpha", Gamma(*alpha))
    change = numpyro.deterministic("change", changes[numpyro.sample("cluster", Categorical(weights))])
    change = narrowed(change, estimate, inflation)
    # The geometric mean of the groups is alpha / (beta sqrt(rho)).
    level = numpyro.sample("level", InverseGamma(beta_shape, beta_rate * alpha * jnp.exp(change / 2)))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample(
            "counts", NegativeBinomial(log_size + jnp.log(level) + side * change, 1 / alpha), obs=counts
        )


def mean_distribution(
    weights: np.ndarray, changes: np.ndarray, points: int = _POINTS
) -> dict[str, np.ndarray]:
    """From draws x tables. Points lie closest where the mass is, but do not leave out the far tails."""
    order = np.argsort(changes[:, 1:], axis=None)
    mass, places = weights[:, 1:].ravel()[order] / len(weights), changes[:, 1:].ravel()[order]
    cell = np.floor(places / 0.02)
    _, member, crowd = np.unique(cell, return_inverse=True, return_counts=True)
    reach = (np.bincount(member, mass) ** (1 / 3) / crowd)[member].cumsum()
    point = np.minimum(reach / reach[-1] * points, points - 1).astype(int)
    totals = np.bincount(point, mass, points) + 1e-300
    return {
        "weights": np.r_[weights[:, 0].mean(), totals] / (weights[:, 0].mean() + totals.sum()),
        "changes": np.r_[0, np.bincount(point, mass * places, points) / totals],
    }
