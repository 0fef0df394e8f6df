"""`threshold_mixed` beside voom with duplicateCorrelation, where all ROIs of a block have the same label."""

from pathlib import Path

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.error_rates import kidney
from benchmarks.error_rates.peers import run_peer
from benchmarks.error_rates.scoring import means, score

ROUNDS = 9
_FIRST_SEED = 90
_CHANGED = 160


def cell_lines(data: Path, seed: int, changed: int) -> kidney.Experiment:
    """Three cell lines against three, with eight ROIs each."""
    random, panel = np.random.default_rng([seed, changed]), kidney.read_panel(data / "geomx_cta")
    sizes = panel.obs["cell_line"].value_counts().sort_index()
    chosen = random.choice(sizes.index[sizes == 8], 6, replace=False)
    rois = panel[panel.obs["cell_line"].isin(chosen)].copy()
    return kidney.with_effects(rois, rois.obs["cell_line"].isin(chosen[:3]).to_numpy(), changed, random)


def patients(data: Path, seed: int, changed: int) -> kidney.Experiment:
    """Ten patients against ten, each with a lung tumour and its metastasis in the brain."""
    random, panel = np.random.default_rng([seed, changed]), kidney.read_panel(data / "geomx_nsclc")
    sheet = panel.obs.query("site in ('L', 'LB')").drop_duplicates(["patient", "site"])
    chosen = random.choice(sheet["patient"][sheet["patient"].duplicated()], 20, replace=False)
    rois = panel[sheet.index[sheet["patient"].isin(chosen)]].copy()
    return kidney.with_effects(rois, rois.obs["patient"].isin(chosen[:10]).to_numpy(), changed, random)


# What makes a round, the fixed design, the blocks, and the share of the rounds that it gets.
DESIGNS = {
    "Kidney, 3 + 3 slides": (kidney.between_slides, "~ group", "slide", 1),
    "Cell lines, 3 + 3": (cell_lines, "~ group", "cell_line", 1 / 3),
    "Lung cancer, 10 + 10 patients": (patients, "~ site + group", "patient", 1 / 3),
}


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    rows = []
    for design, (make, fixed, block, share) in DESIGNS.items():
        seeds = _FIRST_SEED + np.arange(max(1, round(share * rounds)))
        made = [make(data, seed, changed) for changed in (0, _CHANGED) for seed in seeds]
        model = cz.models.ThresholdMixed(design=f"{fixed} + (1 | {block})", contrast=kidney.CONTRAST)
        tables = {
            "`threshold_mixed`": [cz.fit(model, each.data).results() for each in made],
            "voom": run_peer("voom", [each.for_peer(fixed, block) for each in made]),
        }
        for method, results in tables.items():
            labels = {"Design": design, "Method": method}
            rows += [labels | score(table, each.truth) for table, each in zip(results, made, strict=True)]
    return {"GeoMx between slides": means(rows, ["Design", "Method"])}
