"""nb_glm under svi and nuts: on real counts, and when most genes shift one way."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from benchmarks.error_rates.bulk_rounds import Round
from benchmarks.error_rates.scoring import means, score

ROUNDS = 3
GENES = 1500
SHIFTS = {
    "90% doubled": ({1: 0.9}, "size"),
    "70% doubled": ({1: 0.7}, "size"),
    "50% doubled": ({1: 0.5}, "size"),
    "40% up or down 4-fold": ({2: 0.2, -2: 0.2}, "tmm"),
}
"""The share of genes with each log2 fold change, and the size factors."""


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    real = [
        {"Data": name, **_scores(each, "svi", "size" if "size" in each.samples else "tmm")}
        for name, each in _real_rounds(data, rounds)
    ]
    simulated = [
        {"Genes": name, "Backend": backend, **_scores(shifted(shares, seed), backend, sizes)}
        for name, (shares, sizes) in SHIFTS.items()
        for backend in ("laplace", "svi", "nuts")
        for seed in range(rounds)
    ]
    return {
        "Bayesian nb_glm on real counts": means(real, ["Data"]).drop(columns="Unchanged genes called"),
        "Bayesian nb_glm when most genes shift": means(simulated, ["Genes", "Backend"]).drop(
            columns=["Ranked power", "Coverage"]
        ),
    }


def shifted(shares: dict[int, float], seed: object) -> Round:
    """300 simulated genes in 6 + 6 samples. The first 30 are unchanged, and their total is the `size`."""
    random, samples = bulk_rounds.generator(shares, seed), bulk_rounds.groups(6, 6)
    changes = np.repeat(list(shares), [round(300 * share) for share in shares.values()])
    truth = np.r_[np.zeros(300 - len(changes)), changes]
    mean = random.lognormal(5, 1, (300, 1)) * 2 ** np.outer(truth, samples["group"] == "b")
    counts = random.poisson(mean * random.lognormal(0, 0.2, 12) * random.gamma(20, 0.05, mean.shape))
    samples = samples.assign(size=counts[:30].sum(axis=0)).rename("s{}".format)
    return Round(pd.DataFrame(counts, columns=samples.index).rename("g{}".format), samples, truth)


def mostly_doubled(data: Path, name: str, seed: object) -> Round:
    """500 real genes in 5 + 5 samples, 70% of them doubled. The sizes come from genes that are left out."""
    random, samples = bulk_rounds.generator(name, seed), bulk_rounds.groups(5, 5)
    counts = bulk_rounds.alike(data, name).sample(10, axis=1, random_state=random)
    controls = np.log(counts[500:][counts[500:].min(axis=1) > 10])
    samples["size"] = np.exp(controls.sub(controls.mean(axis=1), axis=0).median().to_numpy())
    truth = (random.random(500) < 0.7).astype(float)
    return bulk_rounds.thinned(counts[:500], samples, np.outer(truth, samples["group"] == "b"), truth, random)


def _real_rounds(data: Path, rounds: int) -> Iterator[tuple[str, Round]]:
    def first_genes(each: Round) -> Round:
        return each._replace(counts=each.counts[:GENES], truth=each.truth[:GENES])

    for each in bulk_rounds.stored_yeast(data):
        yield "yeast_thinned", first_genes(each)
    for name in ("covid_pbmc", "pickrell", "riaz"):
        for seed in range(rounds):
            yield name, first_genes(bulk_rounds.split(data, name, 5, seed))
    for name in ("yeast48", "pickrell"):
        for seed in range(rounds):
            yield f"{name}, 70% doubled", mostly_doubled(data, name, seed)


def _scores(each: Round, backend: str, size_factors: str) -> dict[str, float]:
    model = cz.models.NBGLM(design="~ group", contrast=bulk_rounds.CONTRAST, size_factors=size_factors)
    results = cz.fit(model, each.data, backend, progress=False).results()
    unchanged = (results["fdr"][each.truth == 0] <= 0.05).mean()
    return {"Unchanged genes called": unchanged, **score(results, each.truth)}
