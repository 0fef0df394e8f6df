"""A per-gene NumPyro model of your own, fitted by three backends."""

import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import LogNormal, Normal

import countzoo as cz


def gene(counts: Array, treated: Array, log_size: Array) -> None:
    baseline = numpyro.sample("baseline", Normal(4, 3))
    log_fc = numpyro.sample("log_fc", Normal(0, 1))
    dispersion = numpyro.sample("dispersion", LogNormal(-3, 0.5))
    log_mean = log_size + baseline + log_fc * treated
    numpyro.sample("counts", cz.NegativeBinomial(log_mean, dispersion), obs=counts)


data = cz.models.NBGLM.simulate(seed=0, features=100).data
depth = np.exp(np.log1p(data.X).mean(axis=1))
shared = {"treated": data.obs["condition"] == "treated", "log_size": np.log(depth / depth.mean())}
model = cz.models.Custom(declaration=gene, effect="log_fc", shared=shared)

results = {backend: cz.fit(model, data, backend).results() for backend in ("laplace", "svi", "nuts")}
for backend, table in results.items():
    print(backend, table[["feature", "log2_fc", "lower", "upper", "status"]].head(3), sep="\n")
