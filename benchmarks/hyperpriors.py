"""The time to learn two hyperparameters from 20,000 genes: python -m benchmarks.hyperpriors"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import numpyro
from anndata import AnnData
from jax import Array
from numpyro.distributions import HalfNormal, LogNormal, Normal

import countzoo as cz
from benchmarks.measure import measure, print_costs

GENES, SAMPLES, LEVEL = 20_000, 12, -3


def gene(counts: Array, treated: Array, tau: Array, level: Array) -> None:
    baseline = numpyro.sample("baseline", Normal(4, 3))
    log_fc = numpyro.sample("log_fc", Normal(0, tau))
    dispersion = numpyro.sample("dispersion", LogNormal(level, 1))
    numpyro.sample("counts", cz.NegativeBinomial(baseline + log_fc * treated, dispersion), obs=counts)


def fit(tau: float) -> None:
    random, treated = np.random.default_rng(0), np.arange(SAMPLES) % 2
    mean = np.exp(random.normal(4, 1.5, GENES) + treated[:, None] * random.normal(0, tau, GENES))
    dispersion = random.lognormal(LEVEL, 1, GENES)
    data = AnnData(random.poisson(random.gamma(1 / dispersion, mean * dispersion)))
    hyperpriors = {"tau": HalfNormal(1), "level": Normal(0, 3)}
    model = cz.models.Custom(
        declaration=gene, effect="log_fc", shared={"treated": treated}, hyperpriors=hyperpriors
    )
    fitted = cz.fit(model, data)
    print(f"The truth: tau = {tau}, level = {LEVEL}", fitted.estimates()["hyperparameters"], fitted, sep="\n")


def main() -> None:
    command = [sys.executable, "-m", "benchmarks.hyperpriors"]
    with tempfile.TemporaryDirectory() as cache:
        runs = {"cold": 0.5, "warm": 0.5, "warm, no gene changed": 0}
        costs = {name: measure([*command, tau], Path(cache)) for name, tau in runs.items()}
    print(*(cost.output for cost in costs.values()))
    print_costs(costs)


if __name__ == "__main__":
    fit(float(sys.argv[1])) if sys.argv[1:] else main()
