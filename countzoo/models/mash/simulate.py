"""Counts summed by condition, in which a tenth of the genes change in one of three ways."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Simulation


def simulate(
    seed: int, features: int, conditions: int, replicates: int = 1, noise: float = 0.05
) -> Simulation:
    """The first condition is the control. `noise` is the typical sd of the random effect."""
    if conditions < 4:
        raise InputError("The three patterns of change need at least 4 conditions.")
    random = np.random.default_rng(seed)
    patterns = np.zeros((3, conditions))
    patterns[0, 1] = 1
    patterns[1, 2 : 2 + max(2, conditions // 6)] = 1
    patterns[2, -max(2, conditions // 3) :] = random.uniform(0.5, 1, max(2, conditions // 3))
    size = (
        (random.random(features) < 0.1)
        * random.choice([-1, 1], features)
        * random.uniform(0.4, 1.6, features)
    )
    beta = size[:, None] * patterns[random.integers(3, size=features)]

    condition = np.arange(conditions).repeat(replicates)
    depth, sd = random.lognormal(0, 0.3, len(condition)), noise * random.lognormal(0, 0.3, (features, 1))
    log_rate = (
        random.normal(3.5, 1.3, (features, 1))
        + beta[:, condition]
        + sd * random.normal(size=(features, len(condition)))
    )
    names = np.array(["control", *(f"treatment{number:02}" for number in range(1, conditions))])
    genes = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    samples = pd.Index([f"sample{number + 1:03}" for number in range(len(condition))], name="sample")
    sheet = pd.DataFrame({"condition": names[condition], "depth": depth}, samples)
    return Simulation(
        AnnData(random.poisson(depth * np.exp(log_rate)).T.copy(), obs=sheet, var=pd.DataFrame(index=genes)),
        truth=pd.DataFrame(beta[:, 1:] / np.log(2), genes, names[1:]),
        options={"condition": "condition", "reference": "control"},
    )
