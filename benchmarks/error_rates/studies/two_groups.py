"""`amap` and `dp_fold_change` beside edgeR's likelihood-ratio test."""

from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.error_rates.bulk_rounds import CONTRAST, Round, split, stored_yeast
from benchmarks.error_rates.peers import run_peer
from benchmarks.error_rates.scoring import means, score
from countzoo.models import MODELS

ROUNDS = 5
"""With effects. About half as many again have none."""
_SPLITS = {
    "Yeast, 5 + 5": ("yeast48", 5, 0.2),
    "Pickrell, 3 + 3": ("pickrell", 3, 0.1),
    "Pickrell, 5 + 5": ("pickrell", 5, 0.1),
    "Riaz, 3 + 3": ("riaz", 3, 0.1),
    "Riaz, 5 + 5": ("riaz", 5, 0.1),
    "Riaz, 20 + 20": ("riaz", 20, 0.1),
    "COVID, 3 + 3": ("covid_pbmc", 3, 0.1),
    "COVID, 5 + 5": ("covid_pbmc", 5, 0.1),
}
"""A data set, the samples in each group, and the share of genes that change."""
_HALF = "`yeast_thinned`, every other gene"
"""`dp_fold_change` is slow, and is run on this alone."""


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    stored = list(stored_yeast(data))[:rounds]
    designs = {
        "`yeast_thinned`": stored,
        _HALF: [case._replace(counts=case.counts[::2], truth=case.truth[::2]) for case in stored],
    }
    for label, (name, size, changed) in _SPLITS.items():
        shares = [changed] * rounds + [0.0] * (rounds // 2)
        designs[label] = [split(data, name, size, seed, changed=share) for seed, share in enumerate(shares)]
    designs["Yeast, 5 + 5, unequal responses"] = [
        split(data, "yeast48", 5, seed, changed=0.3, unequal=True) for seed in range(rounds)
    ]
    rows: list[dict[str, object]] = []
    for label, cases in designs.items():
        names = ["amap", "dp_fold_change"] if label == _HALF else ["amap"]
        tables = {f"`{name}`": [_results(name, case) for case in cases] for name in names}
        tables["edgeR"] = run_peer("edger_lrt", [case.for_peer for case in cases])
        for method, results in tables.items():
            for table, case in zip(results, cases, strict=True):
                rows.append({"Data": label, "Method": method, **score(table, case.truth)})
    return {"Two groups with a learnt prior": means(rows, ["Data", "Method"])}


def _results(name: str, case: Round) -> pd.DataFrame:
    return cz.fit(MODELS[name](contrast=CONTRAST), case.data, progress=False).results()
