"""`robust_glm` and `nb_glm` beside limma-voom and edgeR."""

from pathlib import Path

import pandas as pd

import countzoo as cz
from benchmarks.error_rates.bulk_designs import DESIGNS, harder
from benchmarks.error_rates.bulk_rounds import CONTRAST, MAIN_DESIGNS, Round, split, stored_yeast
from benchmarks.error_rates.peers import run_peer
from benchmarks.error_rates.scoring import means, score

ROUNDS = 20
ROBUST, VOOM = "`robust_glm`", "limma-voom"
_NAMES = {"pickrell": "Pickrell", "riaz": "Riaz", "covid_pbmc": "COVID", "yeast48": "Yeast"}
_SCORES = ["Null rounds with calls", "FDP", "Power", "Ranked power", "Coverage", "Coverage of calls"]

Rounds = list[tuple[str, Round]]
"""Each after the name of its design."""


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    main = [
        (f"{_NAMES[name]}, {size} + {size}", split(data, name, size, seed, changed=changed))
        for name, size in MAIN_DESIGNS
        for changed in (0, 0.1)
        for seed in range(rounds)
    ]
    by_design = _scored(main, everyone=True)
    overall = by_design.drop(columns="Design").groupby("Method", sort=False).mean().reset_index()
    return {
        "bulk: all designs": overall,
        "bulk: each design": _side_by_side(by_design),
        "bulk: harder designs": _side_by_side(_scored(_harder_rounds(data, rounds), everyone=False)),
    }


def _harder_rounds(data: Path, rounds: int) -> Rounds:
    found = [("Yeast, stored sets", each) for each in stored_yeast(data)]
    found += [("Yeast, with outliers", each) for each in stored_yeast(data, "outliers")]
    for seed in range(rounds):
        found += [("Yeast, 3 + 3", split(data, "yeast48", 3, seed, changed=share)) for share in (0, 0.2)]
        found.append(("Unequal responses", split(data, "pickrell", 5, seed, changed=0.3, unequal=True)))
        found.append(("70% of genes change", split(data, "pickrell", 5, seed, changed=0.7)))
    for design in DESIGNS:
        names = ["riaz", "covid_pbmc", "pickrell"][: 2 if design == "pairs" else 3]
        found += [
            (design.capitalize(), harder(data, names[seed % len(names)], design, seed, changed=share))
            for seed in range(rounds)
            for share in (0, 0.1)
        ]
    return found


def _scored(rounds: Rounds, *, everyone: bool) -> pd.DataFrame:
    cases, results = [each for _, each in rounds], {}
    results[ROBUST] = [_fit(cz.models.RobustGLM, each).results() for each in cases]
    results[VOOM] = run_peer("voom", [each.for_peer for each in cases])
    if everyone:
        fits = (_fit(cz.models.NBGLM, each) for each in cases)
        tables = [(fit.results(), fit.results(moderated=False)) for fit in fits]
        results["`nb_glm`"], results["`nb_glm`, `moderated = false`"] = map(list, zip(*tables, strict=True))
        results["edgeR, robust quasi-likelihood"] = run_peer("edger_ql", [each.for_peer for each in cases])
    scores = [
        {"Design": design, "Method": method, **score(table, each.truth)}
        for method, tables in results.items()
        for (design, each), table in zip(rounds, tables, strict=True)
    ]
    return means(scores, ["Design", "Method"])[["Design", "Method", *_SCORES]]


def _fit(model: type, each: Round) -> cz.Fit:
    contrast = CONTRAST if each.formula.endswith("group") else None
    return cz.fit(model(design=each.formula, contrast=contrast), each.data, progress=False)


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell is "robust_glm / voom"."""
    ours, theirs = (
        table[table["Method"] == name].set_index("Design")[_SCORES[:-1]] for name in (ROBUST, VOOM)
    )
    cells = ours.map("{:.2f}".format) + " / " + theirs.map("{:.2f}".format)
    return cells.where(ours.notna(), "").reset_index()
