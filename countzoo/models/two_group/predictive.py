"""Widened likelihoods as a model of the counts, for predictive checks and LOO.

A fit widens a gene's likelihood about its own estimate, which has seen every count and so would flatter the
prediction of one that is left out. For a normal likelihood it is the same as a chance difference between the
groups, which has seen none:

    drift ~ Normal(0, (inflation - 1) * error^2),   and the counts differ by change + drift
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


def with_drift(genes: Features, pilot: Pilot, change: Callable[[Arrays, np.ndarray], np.ndarray]) -> Features:
    """`change` gives the log fold changes of some rows from their draws."""
    if pilot.inflation == 1:
        return genes
    problem, share = genes.problem, 1 - 1 / pilot.inflation

    def draws(rows: np.ndarray) -> Arrays:
        drawn = genes.draws(rows)
        unexplained = pilot.estimate[rows, None, None] - change(drawn, rows)
        noise = np.array(
            [each.normal(size=unexplained.shape[1:]) for each in generators(2, problem.names[rows])]
        )
        return drawn | {"drift": share * unexplained + share**0.5 * pilot.error[rows, None, None] * noise}

    drifting = replace(
        problem,
        declaration=_drifting_gene,
        units=problem.units | {"drift_sd": pilot.error * (pilot.inflation - 1) ** 0.5},
        shared=problem.shared | {"gene": problem.declaration, "inflation": np.float64(1)},
    )
    return replace(genes, problem=drifting, draws=draws, approximate=True)


def _drifting_gene(
    gene: Callable[..., None], drift_sd: Array, log_size: Array, side: Array, **arguments: Any
) -> None:
    drift = numpyro.sample("drift", Normal(0, drift_sd))
    gene(log_size=log_size + side * drift, side=side, **arguments)
