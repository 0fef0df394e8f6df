"""Widened likelihoods and hidden factors as a model of the counts, for predictive checks and LOO.

A fit widens a gene's likelihood about its own estimate, and takes its offsets from its own residuals. Both
have seen every count, and so would flatter the prediction of one that is left out. For a normal likelihood
they are the same as chance differences along the groups and along each factor, which have seen none:

    unwanted_k ~ Normal(0, (variance ratio_k - 1) * error_k^2),   added to the log means along direction k
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Normal

from countzoo.models.two_group.pilot import Pilot
from countzoo.numerics.noise import generators
from countzoo.protocol import Arrays, Features


def with_unwanted_variation(
    genes: Features, pilot: Pilot, change: Callable[[Arrays, np.ndarray], np.ndarray]
) -> Features:
    """`change` gives the log fold changes of some rows from their draws."""
    if pilot.inflation == 1 and not pilot.factors:
        return genes
    problem, directions = genes.problem, pilot.genes.design[:, 1:].T
    seen, error = pilot.estimate[:, None], pilot.error[:, None]
    ratio = np.full_like(error, pilot.inflation)
    if factors := pilot.factors:
        directions = np.vstack([directions, factors.directions])
        seen = np.column_stack([pilot.estimate + factors.change, factors.scores])
        shared = (factors.variance_ratio - 1) * (factors.slopes * factors.noise[:, None] / error) ** 2
        ratio = np.hstack([ratio + shared.sum(axis=1, keepdims=True), factors.variance_ratio])
        error = np.column_stack([error, *[factors.noise] * len(factors.directions)])
    share = np.maximum(1 - 1 / ratio, 1e-6)

    def draws(rows: np.ndarray) -> Arrays:
        drawn, each = genes.draws(rows), (rows, None, None)
        unexplained = seen[each] - change(drawn, rows)[..., None] * np.eye(len(directions))[0]
        noise = np.array(
            [random.normal(size=unexplained.shape[1:]) for random in generators(2, problem.names[rows])]
        )
        return drawn | {"unwanted": share[each] * unexplained + share[each] ** 0.5 * error[each] * noise}

    own = {"log_size": np.broadcast_to(pilot.log_size, pilot.genes.counts.shape)}
    varying = replace(
        problem,
        declaration=_varying_gene,
        units=problem.units | own | {"unwanted_sd": error * (ratio * share) ** 0.5},
        shared=problem.shared
        | {"gene": problem.declaration, "directions": directions, "inflation": np.float64(1)},
    )
    return replace(genes, problem=varying, draws=draws, approximate=True)


def _varying_gene(
    gene: Callable[..., None], unwanted_sd: Array, directions: Array, log_size: Array, **arguments: Any
) -> None:
    unwanted = numpyro.sample("unwanted", Normal(0, unwanted_sd).to_event(1))
    gene(log_size=log_size + unwanted @ directions, **arguments)
