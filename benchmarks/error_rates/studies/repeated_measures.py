"""`nb_mixed` beside voom with duplicateCorrelation, on ten donors with two samples each."""

from pathlib import Path

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from benchmarks.error_rates.peers import run_peer
from benchmarks.error_rates.scoring import means, score

ROUNDS = 6
MODEL = cz.models.NBMixed(design="~ visit + group + (1 | donor)", contrast=bulk_rounds.CONTRAST)
DESIGNS = {
    "COVID, between donors": ("covid_pbmc", False),
    "Riaz, between donors": ("riaz", False),
    "Riaz, within donors": ("riaz", True),
}
_DONORS = 10


def donors(data: Path, name: str, within: bool, seed: int, changed: float) -> bulk_rounds.Round:
    """The label is the donor's or, if `within`, that of one visit, which is the first in half the donors."""
    random = bulk_rounds.generator(name, within, seed, changed)
    counts, sheet = bulk_rounds.whole(data, name)
    if name == "covid_pbmc":
        sheet = sheet[sheet["cell_type"].str.startswith("CD4")].rename(columns={"cell_type": "visit"})
    sheet = sheet[["donor", "visit"]].drop_duplicates().sort_values("visit")
    chosen = random.choice(sheet["donor"][sheet["donor"].duplicated()], _DONORS, replace=False)
    sheet = pd.concat([sheet[sheet["donor"] == donor] for donor in chosen])
    tested = np.repeat([False, True], _DONORS) ^ np.tile([False, within], _DONORS)
    truth, sheet = bulk_rounds.effects(random, changed, 1.5), sheet.assign(group=np.where(tested, "b", "a"))
    shifts = np.outer(truth, tested)
    return bulk_rounds.thinned(counts[sheet.index], sheet, shifts, truth, random, "~ visit + group")


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    rows = []
    for design, source in DESIGNS.items():
        made = [donors(data, *source, seed, 0) for seed in range(max(1, rounds // 2))]
        made += [donors(data, *source, seed, 0.1) for seed in range(rounds)]
        tables = {
            "`nb_mixed`": [cz.fit(MODEL, each.data).results() for each in made],
            "voom": run_peer("voom", [each.for_peer._replace(block="donor") for each in made]),
        }
        for method, results in tables.items():
            labels = {"Design": design, "Method": method}
            rows += [labels | score(table, each.truth) for table, each in zip(results, made, strict=True)]
    return {"repeated measures": means(rows, ["Design", "Method"])}
