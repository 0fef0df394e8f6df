"""Writes a small stored fit of each model that has none, and its results, in the present format.

    python -m tests.stored.make [MODEL ...]

Files that exist are never replaced: they stand for what users have stored.
"""

import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal, Poisson

import countzoo as cz
from countzoo.models import MODELS
from countzoo.results.migrations import FORMAT_VERSION

FOLDER = Path(__file__).parent
SHORT = {"num_chains": 2, "num_samples": 50}
# The features to simulate and the backend's options. A sampler of each kind is among them.
FITS = {
    "robust_glm-laplace": (120, {}),
    "nb_glm-laplace": (40, {}),
    "nb_glm-nuts": (6, SHORT),
    "background-laplace": (60, {}),
    "threshold-laplace": (100, {}),
    "threshold_norm-laplace": (100, {}),
    "threshold_de-laplace": (100, {}),
    "threshold_mixed-laplace": (100, {}),
    "nb_mixed-laplace": (12, {}),
    "glm_eiv-em": (3, {}),
    "poisson_mash-em": (80, {}),
    "amap-em": (30, {}),
    "dp_fold_change-gibbs": (30, {"num_chains": 2, "num_samples": 100}),
    "custom-svi": (6, {"num_samples": 50}),
}
SAMPLES = {"glm_eiv": 1500}


def one_rate(counts):
    log_rate = numpyro.sample("log_rate", Normal(0, 10))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", Poisson(jnp.exp(log_rate)), obs=counts)


def fitted(name, backend, features, options):
    if name == "custom":
        data = cz.models.NBGLM.simulate(0, features).data
        return cz.fit(cz.models.Custom(declaration=one_rate, effect="log_rate"), data, backend, **options)
    simulation = MODELS[name].simulate(0, features, SAMPLES.get(name))
    return cz.fit(MODELS[name](**simulation.options), simulation.data, backend, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cz.CountzooWarning)
    for cell, (features, options) in FITS.items():
        name, backend = cell.split("-")
        path = FOLDER / f"format_{FORMAT_VERSION}" / f"{cell}.countzoo"
        if not any(FOLDER.glob(f"format_*/{path.name}")) and name in (sys.argv[1:] or MODELS.names):
            fit = fitted(name, backend, features, options)
            fit.save(path)
            fit.results().to_csv(path.with_suffix(".csv"), index=False, float_format="%.8g")
            print(fit, path.stat().st_size // 1000, "kB")
