"""nb_glm's options on the stored yeast sets, and how often its two warnings are right."""

from pathlib import Path

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from benchmarks.error_rates.bulk_rounds import Round
from benchmarks.error_rates.scoring import means, score
from countzoo.results.overview import is_called

ROUNDS = 6
OPTIONS = [
    ("clean", "Default", {}),
    ("clean", "`prior_df = 20`", {"prior_df": 20}),
    ("clean", '`outliers = "downweight"`', {"outliers": "downweight"}),
    ("clean", "`unwanted_factors = 2`", {"unwanted_factors": 2}),
    ("outliers", "Default", {}),
    ("outliers", '`outliers = "downweight"`', {"outliers": "downweight"}),
]
FEW_SAMPLES, ABSORBED = "rest on one or two samples", "may have absorbed"


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    options = [
        {"Sets": kind, "Option": name, **yeast_scores(data, kind, **given)} for kind, name, given in OPTIONS
    ]
    marks = [
        {"Data": name, "Samples": f"{size} + {size}", **_marks(bulk_rounds.split(data, name, size, seed))}
        for name, size in [("pickrell", 3), ("pickrell", 20), ("riaz", 3), ("riaz", 5), ("riaz", 20)]
        for seed in range(rounds)
    ]
    absorption = pd.DataFrame(
        {"Response": kind, **_absorption(bulk_rounds.split(data, name, 5, seed, **effects))}
        for kind, effects in {"Unequal": {"changed": 0.3, "unequal": True}, "Equal": {}}.items()
        for name in ("pickrell", "riaz", "covid_pbmc")
        for seed in range(rounds)
    )
    by_outcome = absorption.groupby(["Response", "Power with the factors"])["Warned"]
    return {
        "nb_glm's options": pd.DataFrame(options).drop(columns=["Coverage", "Coverage of calls"]),
        "Calls that rest on few samples": means(marks, ["Data", "Samples"]),
        "Absorbed effects": by_outcome.agg(Rounds="size", Warned="sum").reset_index(),
    }


def yeast_scores(data: Path, kind: str, **options: object) -> pd.Series:
    """Means over the five sets."""
    rows = []
    for each in bulk_rounds.stored_yeast(data, kind):
        fit = _fit(each, **options)
        results = fit.results()
        error = np.sqrt(((results["log2_fc"] - each.truth) ** 2).mean())
        warned = _warned(fit, FEW_SAMPLES) or _warned(fit, ABSORBED)
        rows.append(score(results, each.truth) | {"RMSE": error, "Warned": warned})
    return pd.DataFrame(rows).mean()


def _marks(each: Round) -> dict[str, float]:
    fit = _fit(each)
    results = fit.results()
    called, marked, false = is_called(results), results["rests_on_few"], each.truth == 0
    return {
        "False calls marked": marked[called & false].mean(),
        "True calls marked": marked[called & ~false].mean(),
        "FDP": score(results, each.truth)["FDP"],
        "Warned": float(_warned(fit, FEW_SAMPLES)),
    }


def _absorption(each: Round) -> dict[str, object]:
    fits = _fit(each), _fit(each, unwanted_factors=2)
    plain, adjusted = (score(fit.results(), each.truth)["Power"] for fit in fits)
    outcome = "Less than half" if adjusted < plain / 2 else "Lower" if adjusted < plain else "No lower"
    return {"Power with the factors": outcome, "Warned": _warned(fits[1], ABSORBED)}


def _fit(each: Round, **options: object) -> cz.Fit:
    model = cz.models.NBGLM(design=each.formula, contrast=bulk_rounds.CONTRAST, **options)
    return cz.fit(model, each.data, progress=False)


def _warned(fit: cz.Fit, words: str) -> bool:
    return any(words in message for message in fit.warnings)
