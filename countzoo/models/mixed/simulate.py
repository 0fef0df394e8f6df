"""RNA-seq with repeated measures: donors in two conditions, each sampled in two tissues."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Simulation

_SAMPLES_PER_DONOR = 4


def simulate(seed: int, features: int, samples: int) -> Simulation:
    if samples < 8:
        raise InputError("Two conditions of two donors, each in two tissues, need at least 8 samples.")
    random = np.random.default_rng(seed)
    donors = max(4, samples // _SAMPLES_PER_DONOR)
    donor = np.arange(samples) * donors // samples
    treated, second_tissue = donor >= donors // 2, np.arange(samples) % 2 == 1
    baseline = np.exp(random.normal(4, 1.5, features))
    dispersion = (0.03 + 0.3 / (baseline + 2)) * random.lognormal(0, 0.5, features)
    log2_fc = np.where(random.random(features) < 0.1, random.normal(0, 2, features), 0)
    donor_sd = random.lognormal(np.log(0.35), 0.4, features)
    log2_change = (
        np.outer(treated, log2_fc)
        + np.outer(second_tissue, random.normal(0, 0.3, features))
        + random.normal(0, donor_sd, (donors, features))[donor]
    )
    mean = random.lognormal(0, 0.3, (samples, 1)) * baseline * 2**log2_change
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))

    genes = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    sheet = pd.DataFrame(
        {
            "donor": [f"donor{number + 1:02}" for number in donor],
            "condition": np.where(treated, "treated", "control"),
            "tissue": np.where(second_tissue, "skin", "blood"),
        },
        pd.Index([f"sample{number + 1}" for number in range(samples)], name="sample"),
    )
    return Simulation(
        AnnData(counts, obs=sheet, var=pd.DataFrame(index=genes)),
        truth=pd.DataFrame({"log2_fc": log2_fc, "dispersion": dispersion, "donor_sd": donor_sd}, genes),
        options={
            "design": "~ tissue + condition + (1 | donor)",
            "contrast": ["condition", "treated", "control"],
        },
    )
