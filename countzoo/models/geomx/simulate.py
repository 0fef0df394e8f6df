"""A GeoMx experiment for every model of the family: glomeruli and tubules on several slides."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.protocol import Simulation

_NEGATIVES = 60
_NEGATIVE_COUNT = 10.0
"""The mean count of a negative probe in an average ROI."""
_SPREAD = 0.05
_SLIDE_SD = 0.25


def simulate(seed: int, features: int, samples: int) -> Simulation:
    """Probe counts for `features` targets, without options: each model adds its own.

    Probe v of target k has the count Poisson(gamma_v alpha0_j) + NB(gamma0 alpha_j 2^eta_kj, dispersion_k),
    where eta is log2_expression in a glomerulus, plus log2_fc in a tubule, plus the slide's effect.
    """
    if samples < 4:
        raise InputError("Two regions on two slides need at least 4 samples.")
    random = np.random.default_rng(seed)
    slides = int(np.clip(samples // 4, 2, 8))
    slide, tubule = np.arange(samples) * slides // samples, np.arange(samples) % 2 == 1
    background_size = random.lognormal(0, 0.4, samples)
    signal_size = background_size * random.lognormal(0, 0.4, samples)
    background_size, signal_size = background_size / background_size.sum(), signal_size / signal_size.sum()
    level = _NEGATIVE_COUNT * samples

    expressed = random.random(features) < 0.8
    log2_expression = random.normal(1.5, 1.5, features)
    log2_fc = np.where(expressed & (random.random(features) < 0.2), random.normal(0, 1.2, features), 0)
    dispersion = random.lognormal(np.log(0.05), 0.5, features)
    slide_effect = random.normal(0, _SLIDE_SD, (features, slides))[:, slide]
    eta = log2_expression[:, None] + np.outer(log2_fc, tubule) + slide_effect
    signal = expressed[:, None] * level * signal_size * 2**eta
    # The probes of a target measure the same molecules, so they share its biological variation.
    signal *= random.gamma(1 / dispersion[:, None], dispersion[:, None], signal.shape)

    probes = np.where(random.random(features) < 0.05, random.integers(2, 6, features), 1)
    target = np.repeat(np.arange(features), probes)
    gamma = random.gamma(1 / _SPREAD, _SPREAD * level, len(target) + _NEGATIVES)
    counts = random.poisson(
        np.outer(gamma, background_size) + np.pad(signal[target], ((0, _NEGATIVES), (0, 0)))
    )

    names = pd.Index([f"gene{number + 1:05}" for number in range(features)], name="feature")
    panel = pd.DataFrame(
        {
            "target": [*names[target], *["NegProbe"] * _NEGATIVES],
            "negative": np.arange(len(gamma)) >= len(target),
            "module": "panel",
        },
        pd.Index([f"probe{number + 1:05}" for number in range(len(gamma))], name="probe"),
    )
    sheet = pd.DataFrame(
        {
            "slide": [f"slide{number + 1}" for number in slide],
            "region": np.where(tubule, "tubule", "glomerulus"),
            "true_background_size": background_size,
            "true_signal_size": signal_size,
        },
        pd.Index([f"roi{number + 1:03}" for number in range(samples)], name="roi"),
    )
    truth = {
        "log2_fc": log2_fc,
        "expressed": expressed,
        "log2_expression": np.where(expressed, log2_expression, np.nan),
        "dispersion": np.where(expressed, dispersion, np.nan),
        "probes": probes,
    }
    return Simulation(AnnData(counts.T.copy(), obs=sheet, var=panel), pd.DataFrame(truth, names), options={})
