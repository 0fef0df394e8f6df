"""A bulk RNA-seq experiment with negative binomial counts."""

import numpy as np

from countzoo.models.rnaseq.simulate import two_conditions
from countzoo.protocol import Simulation


def simulate(seed: int, features: int, samples: int) -> Simulation:
    random = np.random.default_rng(seed)
    baseline = np.exp(random.normal(4, 2, features))
    dispersion = (0.02 + 0.5 / (baseline + 2)) * random.lognormal(0, 0.5, features)

    def noise() -> np.ndarray:
        return random.gamma(1 / dispersion, dispersion, (samples, features))

    return two_conditions(random, baseline, samples, noise, {"dispersion": dispersion})
