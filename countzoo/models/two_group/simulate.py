"""Two groups in which half the genes are unchanged, and the rest change by 4, 8, 1/4 or 1/8."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Simulation


def simulate(seed: int, features: int, samples: int) -> Simulation:
    if samples < 3:
        raise InputError("Two groups, of which one has replicates, need at least 3 samples.")
    random = np.random.default_rng(seed)
    treated = np.arange(samples) >= samples // 2
    control_mean = np.exp(random.normal(3, 2, features))
    dispersion = (0.08 + 1 / (control_mean + 1)) * random.lognormal(0, 0.7, features)
    log2_fc = random.permutation(np.resize([0.0, 2, 0, 3, 0, -2, 0, -3], features))
    mean = control_mean * 2 ** np.outer(treated, log2_fc)
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))

    genes = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    sheet = pd.DataFrame(
        {"group": np.where(treated, "treated", "control")},
        pd.Index([f"sample{number + 1}" for number in range(samples)], name="sample"),
    )
    return Simulation(
        AnnData(counts, obs=sheet, var=pd.DataFrame(index=genes)),
        truth=pd.DataFrame({"log2_fc": log2_fc, "dispersion": dispersion}, genes),
        options={"contrast": ["group", "treated", "control"]},
    )
