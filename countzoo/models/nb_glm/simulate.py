"""A bulk RNA-seq experiment: two conditions in two batches, a tenth of the genes changed."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Simulation


def simulate(seed: int, features: int, samples: int) -> Simulation:
    if samples < 4:
        raise InputError("Two conditions in two batches need at least 4 samples.")
    random = np.random.default_rng(seed)
    treated, second_batch = np.arange(samples) >= samples // 2, np.arange(samples) % 2 == 1
    baseline = np.exp(random.normal(4, 2, features))
    dispersion = (0.02 + 0.5 / (baseline + 2)) * random.lognormal(0, 0.5, features)
    log2_fc = np.where(random.random(features) < 0.1, random.normal(0, 1.5, features), 0)
    batch_effect = random.normal(0, 0.2, features)
    depth = random.lognormal(0, 0.3, (samples, 1))
    mean = depth * baseline * 2 ** (np.outer(treated, log2_fc) + np.outer(second_batch, batch_effect))
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))

    genes = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    sheet = pd.DataFrame(
        {"condition": np.where(treated, "treated", "control"), "batch": np.where(second_batch, "b", "a")},
        pd.Index([f"sample{number + 1}" for number in range(samples)], name="sample"),
    )
    return Simulation(
        AnnData(counts, obs=sheet, var=pd.DataFrame(index=genes)),
        truth=pd.DataFrame({"log2_fc": log2_fc, "dispersion": dispersion}, genes),
        options={"design": "~ batch + condition", "contrast": ["condition", "treated", "control"]},
    )
