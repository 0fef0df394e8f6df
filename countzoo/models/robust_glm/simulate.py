"""A bulk RNA-seq experiment with a factor that the sample sheet lacks, and a second sample that is noisy."""

import numpy as np

from countzoo.models.rnaseq.simulate import two_conditions
from countzoo.protocol import Simulation


def simulate(seed: int, features: int, samples: int) -> Simulation:
    random = np.random.default_rng(seed)
    baseline = np.exp(random.normal(4, 2, features))
    sd = np.sqrt((0.015 + 0.3 / (baseline + 2)) * random.lognormal(0, 0.7, features))

    def noise() -> np.ndarray:
        own = np.where(np.arange(samples) == 1, 2, 1)[:, None] * random.normal(size=(samples, features))
        hidden = np.outer(1.5 * np.cos(2 * np.arange(samples)), random.normal(size=features))
        return np.exp(sd * (own + hidden))

    return two_conditions(random, baseline, samples, noise, {"sd": sd})
