"""Counts and their sheets, from files or memory, as one checked AnnData."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad

from countzoo.data.cell_ranger import read_cell_ranger
from countzoo.data.counts import check_counts
from countzoo.data.geomx_raw import read_dcc_folder
from countzoo.data.multimodal import join_modalities, read_h5mu
from countzoo.data.pkc import PanelSource, names_panels, read_panels
from countzoo.data.sheets import matched_sheet
from countzoo.data.tables import TableSource, describe, files_of_type, read_numbers
from countzoo.errors import InputError, listed, reading, unknown, warn

# Tallies of unassigned reads that HTSeq (with "__" in front since 0.6) and STAR put among the genes.
_HTSEQ_ROWS = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_STAR_ROWS = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")
_SUMMARY_ROWS = [*_HTSEQ_ROWS, *(f"__{name}" for name in _HTSEQ_ROWS), *_STAR_ROWS, "Total", "TOTAL", "total"]
# Columns that can hold whole numbers without being samples.
_ANNOTATIONS = r"chr|start|end|strand|total|(gene|effective)?[_. ]?length|(gene|entrez)[_. ]?(id)?|id"


def read(
    counts: TableSource | AnnData,
    samples: TableSource | None = None,
    features: TableSource | PanelSource | None = None,
    *,
    layer: str | None = None,
    any_numbers: bool = False,
) -> AnnData:
    """Read and check counts, and attach their sheets by id.

    Args:
        counts: A delimited file or DataFrame with features in rows, an .h5ad file or AnnData, an .h5mu
            file or MuData, a Cell Ranger folder, or a folder of GeoMx DCC files. An object passed in is
            never changed.
        samples: A file or DataFrame whose first column (or index) holds the sample ids.
        features: The same for features; or GeoMx PKC files, as one, a list or a folder.
        layer: The AnnData layer that holds the raw counts, if X does not.
        any_numbers: Accept readings that are not counts, for a Gaussian family.

    Returns:
        Samples x features, in the order of `counts`.
    """
    samples = _sheet("samples", samples)
    features = read_panels(features) if names_panels(features) else _sheet("features", features)
    name = describe(counts, "the counts")
    if isinstance(counts, str | PathLike) and Path(counts).is_dir() and files_of_type(Path(counts), ".dcc"):
        data, samples, features = read_dcc_folder(Path(counts), samples, features), None, None
    else:
        data = _load(counts, name, layer, samples_named=samples is not None)
    if layer is not None:
        if layer not in data.layers:
            raise unknown(f"layer of {name}", layer, data.layers)
        data.X = None  # or the layer would be cast to the type of X
        data.X = data.layers[layer]
    check_counts(data, name, any_numbers=any_numbers)
    if samples is not None:
        data.obs = _joined(data.obs, matched_sheet(samples, data.obs_names, data.var_names, "sample", name))
    if features is not None:
        data.var = _joined(data.var, matched_sheet(features, data.var_names, data.obs_names, "feature", name))
    return data


def _sheet(role: str, source: object) -> TableSource | None:
    if not isinstance(source, str | PathLike | pd.DataFrame | None):
        raise InputError(f"`{role}` must be a path or a DataFrame, not a {type(source).__name__}.")
    return source


def _load(counts: TableSource | AnnData, name: str, layer: str | None, samples_named: bool) -> AnnData:
    if isinstance(counts, AnnData):
        return counts.to_memory() if counts.isbacked else counts.copy()
    if isinstance(getattr(counts, "mod", None), Mapping):
        return join_modalities(counts.mod, counts.obs, name, layer)  # type: ignore[union-attr]
    if isinstance(counts, str | PathLike):
        path = Path(counts)
        if path.is_dir():
            return read_cell_ranger(path)
        if path.suffix.lower() == ".h5ad":
            return _read_h5ad(path)
        if path.suffix.lower() == ".h5mu":
            return read_h5mu(path, layer)
        if ".mtx" in path.suffixes:
            raise InputError(f"{path} holds no ids. Give its folder, with the features and barcodes.")
    elif not isinstance(counts, pd.DataFrame):
        raise InputError(
            f"`counts` must be a path, a DataFrame or an AnnData, not a {type(counts).__name__}."
        )

    table = _without_summary_rows(read_numbers(counts, name), name)
    if not samples_named:  # a sample sheet settles which columns are samples
        _question_columns(table, name, from_file=not isinstance(counts, pd.DataFrame))
    return AnnData(
        np.array(table.to_numpy().T, order="C"),
        obs=pd.DataFrame(index=table.columns),
        var=pd.DataFrame(index=table.index),
    )


def _read_h5ad(path: Path) -> AnnData:
    with reading(path):
        path.open("rb").close()  # h5py's own message for a missing file is hard to read
    try:
        return read_h5ad(path)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a readable AnnData file: {error}") from None


def _without_summary_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    summary = table.index.isin(_SUMMARY_ROWS)
    if not summary.any():
        return table
    warn(f"Left out the rows {listed(table.index[summary])} of {name}: they are summaries, not genes.")
    return table[~summary]


def _question_columns(table: pd.DataFrame, name: str, from_file: bool) -> None:
    columns = table.columns
    if len(annotations := columns[columns.str.fullmatch(f"(?:{_ANNOTATIONS})", case=False)]):
        raise InputError(
            f"The columns {listed(annotations)} of {name} look like annotation, not samples. Remove them "
            "or, if they are samples, give a sample sheet that lists them."
        )
    if from_file and table.index.name and columns.str.fullmatch(r"0|[1-9]\d*").all():
        warn(
            f"The first line of {name} is taken as sample names, but all are numbers: {listed(columns)}. "
            f"If these are the counts of {table.index.name!r}, add a header."
        )


def _joined(existing: pd.DataFrame, sheet: pd.DataFrame) -> pd.DataFrame:
    """Both sets of columns; where a name is in both, the sheet's."""
    return existing.drop(columns=sheet.columns, errors="ignore").join(sheet).rename_axis(sheet.index.name)
