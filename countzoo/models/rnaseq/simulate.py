"""A bulk RNA-seq experiment: two conditions in two batches, a tenth of the genes changed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Arrays, Simulation


def two_conditions(
    random: np.random.Generator,
    baseline: np.ndarray,
    samples: int,
    noise: Callable[[], np.ndarray],
    truth: Arrays,
) -> Simulation:
    """`noise` gives the factors on the means of samples x genes, and `truth` the genes' parameters of it."""
    if samples < 4:
        raise InputError("Two conditions in two batches need at least 4 samples.")
    features = len(baseline)
    treated, second_batch = np.arange(samples) >= samples // 2, np.arange(samples) % 2 == 1
    log2_fc = np.where(random.random(features) < 0.1, random.normal(0, 1.5, features), 0)
    batch_effect = random.normal(0, 0.2, features)
    depth = random.lognormal(0, 0.3, (samples, 1))
    mean = depth * baseline * 2 ** (np.outer(treated, log2_fc) + np.outer(second_batch, batch_effect))
    counts = random.poisson(mean * noise())

    genes = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    sheet = pd.DataFrame(
        {"condition": np.where(treated, "treated", "control"), "batch": np.where(second_batch, "b", "a")},
        pd.Index([f"sample{number + 1}" for number in range(samples)], name="sample"),
    )
    return Simulation(
        AnnData(counts, obs=sheet, var=pd.DataFrame(index=genes)),
        truth=pd.DataFrame({"log2_fc": log2_fc, **truth}, genes),
        options={"design": "~ batch + condition", "contrast": ["condition", "treated", "control"]},
    )
