"""The pairs of a gene and a target: read from the user's table, or built."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError, inform, listed
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.tables import keyed_table, listed_rows, locate
from countzoo.readers.tables import TableSource

NEGATIVE, POSITIVE, CANDIDATE = "negative_control", "positive_control", "candidate"
_CARRIED = ("gene_name", "type")


def read_pairs(source: TableSource, data: AnnData, guides: pd.DataFrame, guide_source: str) -> pd.DataFrame:
    pairs, name = keyed_table(source, "the pairs table", ["gene", "target"])
    columns = locate(pairs["gene"], data)
    for bad, fault in (
        (columns < 0, "genes that are not among the features, by id or by a unique name"),
        (~pairs["target"].isin(guides["target"]), f"targets that are not in {guide_source}"),
    ):
        if bad.any():
            raise InputError(
                f"{name} has {fault}, in the pairs {listed_rows(pairs[bad])}. Correct or remove them."
            )
    used = guides["grna"][guides["target"].isin(pairs["target"])]
    if (both := np.isin(columns, locate(used, data))).any():
        raise InputError(f"{name} has a guide as the gene in {listed_rows(pairs[both])}. Correct them.")
    return pairs[["gene", "target", *(column for column in _CARRIED if column in pairs)]]


def build_pairs(options: Options, data: AnnData, guides: pd.DataFrame, controls: list[str]) -> pd.DataFrame:
    """In the order of the targets, and then of the genes."""
    targets, kinds = pd.Index(guides["target"].unique()), options.built_pairs
    is_gene, is_control = _is_gene(data, guides), targets.isin(controls)
    own = _own_genes(data, guides, targets) & ~is_control[:, None] & is_gene
    chosen = np.full(own.shape, "all" in kinds) & is_gene
    if "own_gene" in kinds:
        if not own.any():
            raise InputError(
                f"No target ({listed(targets, 3)}) has the id or name of a gene, so there are no "
                '"own_gene" pairs. Give the guides table a column gene.'
            )
        chosen |= own
    if "nearby" in kinds:
        chosen[np.ix_(~is_control, is_gene)] |= _nearby(options, data, targets[~is_control])[:, is_gene]
    if "negative_controls" in kinds:
        if not controls:
            raise InputError('The pairs "negative_controls" need control targets. Set control_targets.')
        # Controls say most about the other pairs if they have the same genes.
        chosen[is_control] = chosen.any(axis=0) if chosen.any() else is_gene
    if not chosen.any():
        raise InputError("No feature is a gene: all are guides or of another feature_type. Check the counts.")

    target, gene = np.nonzero(chosen)
    pairs = pd.DataFrame({"gene": data.var_names[gene], "target": targets[target]})
    if "name" in data.var:
        pairs["gene_name"] = data.var["name"].to_numpy(object)[gene]
    kind = np.select([is_control[target], own[target, gene]], [0, 1], 2)
    return pairs.assign(type=np.array([NEGATIVE, POSITIVE, CANDIDATE], object)[kind])


def guide_by_guide(pairs: pd.DataFrame, guides: pd.DataFrame) -> pd.DataFrame:
    """With a column `grna`. The pairs of these guides' targets get a row for each guide; the rest have ""."""
    return pairs.merge(guides[["grna", "target"]], how="left", on="target").fillna({"grna": ""})


def _is_gene(data: AnnData, guides: pd.DataFrame) -> np.ndarray:
    is_gene = ~np.isin(np.arange(data.n_vars), locate(guides["grna"], data))
    for column in data.var.columns.intersection(["feature_type", "feature_types"]):
        if (expressed := (data.var[column] == "Gene Expression").to_numpy()).any():
            is_gene &= expressed
    return is_gene


def _own_genes(data: AnnData, guides: pd.DataFrame, targets: pd.Index) -> np.ndarray:
    """Targets x features."""
    names = guides.get("gene", guides["target"].str.replace(r"(?i)[_-]TSS\d*$", "", regex=True))
    columns, own = locate(names, data), np.zeros((len(targets), data.n_vars), bool)
    own[targets.get_indexer(guides["target"])[columns >= 0], columns[columns >= 0]] = True
    return own


def _nearby(options: Options, data: AnnData, targets: pd.Index) -> np.ndarray:
    """Targets x features."""
    assert options.positions is not None
    places, name = keyed_table(options.positions, "the positions table", ["name", "chromosome", "position"])
    position = pd.to_numeric(places["position"], errors="coerce").to_numpy(float)
    if (bad := ~np.isfinite(position)).any():
        raise InputError(f"{name} has positions that are not numbers: {listed_rows(places[bad])}.")
    chromosome, _ = pd.factorize(places["chromosome"].str.lower().str.removeprefix("chr"))
    columns, rows = locate(places["name"], data), targets.get_indexer(places["name"])
    near = np.zeros((len(targets), data.n_vars), bool)
    for place in np.flatnonzero(rows >= 0):
        within = (chromosome == chromosome[place]) & (np.abs(position - position[place]) <= options.distance)
        near[rows[place], columns[within & (columns >= 0)]] = True
    if not near.any():
        raise InputError(
            f"No gene lies within {options.distance:,} bases of a target. Check that {name} names both genes "
            "and targets, or raise distance."
        )
    if len(missing := targets.difference(places["name"])):
        inform(f"{name} has no position for the targets {listed(missing, 3)}, so no gene is near them.")
    return near
