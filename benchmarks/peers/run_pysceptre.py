"""A screen's pairs with pysceptre, guide assignment included. It needs no countzoo.

python run_pysceptre.py FOLDER PAIRS.csv OUT.csv {high,low,fastest}

"high" and "low" are its defaults for many guides a cell and for one. "fastest" calls a guide from 5 reads and
permutes. No pair is left out for having few cells.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pysceptre
from pysceptre.assignment import cells_by_grna, cells_by_target
from scipy.io import mmread

folder, pairs_file, out = map(Path, sys.argv[1:4])
mode = sys.argv[4]

matrix = mmread(next(folder.glob("matrix.mtx*"))).tocsr()
ids = pd.Index(pd.read_csv(next(folder.glob("features.tsv*")), sep="\t", header=None)[0])
cells, guides = pd.read_csv(folder / "cells.csv"), pd.read_csv(folder / "guides.csv")
pairs = pd.read_csv(pairs_file)[["gene", "target"]].set_axis(["response_id", "grna_target"], axis=1)
controls = guides[guides["target_type"] == "non_targeting"]
if mode != "low":
    guides = guides[guides["target"].isin(pairs["grna_target"])]
guide_ids = list(guides["grna"])
guide_counts = matrix[ids.get_indexer(guide_ids)]
batches, depths = pd.get_dummies(cells["batch"], drop_first=True), cells[["gene_n_umis", "grna_n_umis"]]
covariates = np.column_stack([np.ones(len(cells)), batches, cells["p_mito"], np.log(depths)]).astype(float)

if mode == "fastest":
    assigned = pysceptre.assign_grnas_thresholding(guide_counts, guide_ids).assigned
elif mode == "high":
    assigned = pysceptre.assign_grnas_mixture(guide_counts, guide_ids, covariates).assigned
else:
    found = pysceptre.assign_grnas_maximum(guide_counts, guide_ids)
    kept = np.delete(np.arange(len(cells)), found.cells_w_zero_or_twoplus_grnas)
    assigned, matrix, covariates = found.assigned.tocsr()[:, kept], matrix[:, kept], covariates[kept]
of_guide = cells_by_grna(assigned, guide_ids)
of_target, _ = cells_by_target(of_guide, guides.rename(columns={"grna": "grna_id", "target": "grna_target"}))


def tested(rows: pd.DataFrame, **options: object) -> pd.DataFrame:
    genes, targets = (list(rows[name].unique()) for name in rows)
    carriers = {target: of_target[target] for target in targets}
    counts = matrix[ids.get_indexer(genes)]
    return pysceptre.run_discovery_analysis(counts, genes, covariates, carriers, rows, seed=0, **options)


def other_controls(target: str) -> dict[str, np.ndarray]:
    return {guide: of_guide[guide] for guide in controls["grna"][controls["target"] != target]}


if mode == "low":
    by_target = pairs.groupby("grna_target")
    table = pd.concat(
        tested(rows, moi="low", ntc_grna_cells=other_controls(name)) for name, rows in by_target
    )
else:
    table = tested(pairs, resampling_mechanism="permutations" if mode == "fastest" else "crt")
table.rename(columns={"response_id": "gene", "grna_target": "target"}).to_csv(out, index=False)
