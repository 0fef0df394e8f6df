"""How often the verdict's shuffles call a test too liberal, beside that test's real share of false calls."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from benchmarks.error_rates.scoring import means, score

ROUNDS = 20
METHODS = {
    "`nb_glm`": ("nb_glm", {}),
    "`nb_glm`, not moderated": ("nb_glm", {"moderated": False}),
    "`robust_glm`": ("robust_glm", {}),
}
_FLAGGED = {False: "Flagged, without effects", True: "Flagged, with effects"}

Case = tuple[str, AnnData, np.ndarray, str]


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    rows = []
    for name, counts, truth, design in _cases(data, rounds):
        for method, (model, options) in METHODS.items():
            fit = cz.fit(cz.models.MODELS[model](design=design, **options), counts, progress=False)
            check = fit.diagnose(shuffles=True).checks.set_index("check").loc["null shuffles"]
            assert check["of"], f"{method} was not checked on {name}"
            scores = {_FLAGGED[truth.any()]: check["failing"], **score(fit.results(), truth)}
            rows.append({"Data": name, "Test": method, **scores})
    return {"shuffles": means(rows, ["Data", "Test"])[["Data", "Test", *_FLAGGED.values(), "FDP"]]}


def _cases(data: Path, rounds: int) -> Iterator[Case]:
    for name, size, count in [("riaz", 20, rounds), ("riaz", 5, max(rounds // 4, 1))]:
        for number in range(count):
            for changed in (0, 0.1):
                each = bulk_rounds.split(data, name, size, ("shuffles", number), changed=changed)
                yield f"{name.title()}, {size} + {size}", each.data, each.truth, each.formula
    for size in (3, 4):
        for number in range(max(rounds // 2, 1)):
            made = cz.models.NBGLM.simulate(5000 + number, bulk_rounds.GENES, 2 * size)
            yield (
                f"Simulated, {size} + {size}",
                made.data,
                made.truth["log2_fc"].to_numpy(),
                made.options["design"],
            )
