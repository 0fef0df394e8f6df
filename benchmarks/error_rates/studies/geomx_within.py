"""`threshold_de` beside limma-voom, where the two groups share their slides or every ROI is independent."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.error_rates.kidney import (
    CONTRAST,
    SIZES,
    Experiment,
    dealt_within,
    read_panel,
    with_effects,
    within_slides,
)
from benchmarks.error_rates.peers import run_peer
from benchmarks.error_rates.scoring import means, score
from countzoo.models.geomx.threshold.signal_stage import ABOVE_BACKGROUND
from countzoo.results.error_rates import benjamini_hochberg

ROUNDS = 5
MANY, FEW = 160, 16
_CANDIDATE_P = 0.05
_BACKENDS = {"svi": {"max_iterations": 1000}, "nuts": {"num_chains": 2, "max_reruns": 0}}


def cell_lines(data: Path, seed: int, changed: int) -> Experiment:
    """Three cell lines on four slides, with one ROI of each in either group."""
    random, panel = np.random.default_rng([seed, changed]), read_panel(data / "geomx_cta")
    sizes = panel.obs["cell_line"].value_counts().sort_index()
    rois = panel[panel.obs["cell_line"].isin(random.choice(sizes.index[sizes == 8], 3, replace=False))]
    pairs = rois.obs["cell_line"] + rois.obs["slide"]
    return with_effects(rois, dealt_within(pairs, random), changed, random)


def tumours(data: Path, seed: int, changed: int) -> Experiment:
    """Primary lung tumours of twelve patients against twelve."""
    random, panel = np.random.default_rng([seed, changed]), read_panel(data / "geomx_nsclc")
    primary = panel.obs.query("site == 'L'").drop_duplicates("patient")
    rois = panel[primary.sample(24, random_state=random).index]
    return with_effects(rois, dealt_within(rois.obs["site"], random), changed, random)


class Design(NamedTuple):
    experiment: Callable[[Path, int, int], Experiment]
    formula: str


DESIGNS = {
    "Kidney": Design(within_slides, "~ slide + group"),
    "Cell lines": Design(cell_lines, "~ cell_line + slide + group"),
    "Lung tumours": Design(tumours, "~ group"),
}


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    nulls, effects, sampled = [], [], []
    for name, (experiment, formula) in DESIGNS.items():
        # Few changed targets need more rounds to show a coverage.
        counts = {0: rounds, MANY: rounds} | ({FEW: 4 * rounds} if name == "Kidney" else {})
        for changed, count in counts.items():
            experiments = [experiment(data, seed, changed) for seed in range(count)]
            fits = [cz.fit(_model(formula), each.data) for each in experiments]
            tables = {"`threshold_de`": [fit.results() for fit in fits]}
            if name == "Kidney":
                shrinking = _model(formula, two_step_prior=True)
                tables["with `two_step_prior`"] = [cz.fit(shrinking, e.data).results() for e in experiments]
            tables["limma-voom"] = run_peer("voom", [each.for_peer(formula) for each in experiments])
            for method, results in tables.items():
                for each, table, ours in zip(experiments, results, tables["`threshold_de`"], strict=True):
                    if changed:
                        labels = {"Data": name, "Changed": changed, "Method": method}
                        effects.append(labels | _effect_scores(table, each.truth))
                    else:
                        labels = {"Data": name, "Method": method}
                        nulls.append(labels | _null_scores(table, ours["background_p_value"]))
            if changed == MANY:
                # One round, since sampling takes some twenty times as long.
                for backend in _BACKENDS if name == "Kidney" else ["nuts"]:
                    scores = score(_sampled(experiments[0], fits[0], backend), experiments[0].truth)
                    kept = {column: scores[column] for column in ("FDP", "Power", "Coverage of calls")}
                    sampled.append({"Data": name, "Backend": f"`{backend}`"} | kept)
    return {
        "GeoMx without effects": means(nulls, ["Data", "Method"]),
        "GeoMx with effects": means(effects, ["Data", "Changed", "Method"]),
        "GeoMx under the Bayesian backends": means(sampled, ["Data", "Backend"]),
    }


def _sampled(experiment: Experiment, fit: cz.Fit, backend: str) -> pd.DataFrame:
    """Only the targets that `fit` gives some chance of a call are sampled. The others count as not called."""
    first, data = fit.results(), experiment.data
    chosen = data.var["negative"] | data.var["target"].isin(first["feature"][first["p_value"] < _CANDIDATE_P])
    data = data[:, chosen].copy()
    data.obs["signal_size"] = fit.estimates()["rois"]["signal_size"]
    model = _model(fit.model.design, signal_size_factors="signal_size")
    results = (
        cz.fit(model, data, backend, **_BACKENDS[backend])
        .results()
        .set_index("feature")
        .reindex(first["feature"])
    )
    return results.reset_index().assign(fdr=benjamini_hochberg(2 * results["lfsr"].fillna(0.5).to_numpy()))


def _model(formula: str, **options: object) -> cz.models.ThresholdDE:
    return cz.models.ThresholdDE(design=formula, contrast=CONTRAST, min_signal="none", **options)


def _null_scores(results: pd.DataFrame, background_p: pd.Series) -> dict[str, float]:
    small = results["p_value"] < 0.05
    shares = {
        "p < 0.05": small.mean(),
        "p < 0.05, above background": small[background_p < ABOVE_BACKGROUND].mean(),
    }
    return shares | score(results, np.zeros(len(results)))


def _effect_scores(results: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    scores, covered = score(results, truth), (results["lower"] <= truth) & (truth <= results["upper"])
    by_size = {f"Coverage, {2**size:.2g}-fold": covered[np.abs(truth) == size].mean() for size in SIZES}
    return {column: scores[column] for column in ("FDP", "Power")} | by_size
