"""Whether the intervals of `nb_mixed` cover the genes that it calls, under the Bayesian backends."""

from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.error_rates.scoring import means, score
from benchmarks.error_rates.studies.repeated_measures import DESIGNS, MODEL, donors
from countzoo.results.overview import FDR_LEVEL

ROUNDS = 1
_BACKENDS = {"svi": (1000, 0.1), "nuts": (120, 0.3)}
"""The genes of a round, and the share of them that change."""


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    rows = []
    for backend, (genes, changed) in _BACKENDS.items():
        for design, source in DESIGNS.items():
            for seed in range(rounds):
                made = donors(data, *source, seed, changed)
                results = cz.fit(MODEL, made.data[:, :genes].copy(), backend).results()
                labels = {"Backend": f"`{backend}`", "Design": design}
                calls = {"Calls": (results["fdr"] <= FDR_LEVEL).sum()}
                rows.append(labels | calls | score(results, made.truth[:genes]))
    table = means(rows, ["Backend", "Design"]).drop(columns="Ranked power")
    return {"repeated measures, Bayesian": table.astype({"Calls": int})}
