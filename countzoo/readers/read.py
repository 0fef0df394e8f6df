"""Counts and their sheets, from files or memory, as one checked AnnData."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from countzoo.data.counts import check_counts, check_layout
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.data.pseudobulk import grouping_columns, require_cell_limit, sum_cells, without_small_groups
from countzoo.errors import InputError
from countzoo.readers.anndata_input import is_anndata, open_anndata
from countzoo.readers.cell_ranger import matrix_folder, read_cell_ranger, read_cell_ranger_h5
from countzoo.readers.count_table import read_count_table
from countzoo.readers.geomx_raw import read_dcc_folder
from countzoo.readers.multimodal import is_mudata, read_mudata
from countzoo.readers.normalised import question_scale
from countzoo.readers.pkc import PanelSource, names_panels, read_panels
from countzoo.readers.sample_files import Strand, find_sample_files, read_sample_files, require_used
from countzoo.readers.sheets import Sheet, read_sheet
from countzoo.readers.tables import TableSource, describe, files_of_type


def read(
    counts: TableSource | Sequence[str | PathLike[str]] | AnnData,
    samples: TableSource | None = None,
    features: TableSource | PanelSource | None = None,
    *,
    layer: str | None = None,
    pseudobulk: str | Sequence[str] | None = None,
    min_cells: int | None = None,
    strand: Strand | None = None,
    transcripts: TableSource | None = None,
    length_offsets: bool = True,
    any_numbers: bool = False,
) -> AnnData:
    """Read and check counts, and attach their sheets by id.

    Args:
        counts: A table (text, .xlsx, Parquet or DataFrame) with features in rows; an .h5ad file, Zarr
            store or AnnData; an .h5mu file or MuData; a Cell Ranger folder or .h5 file; a folder or list
            of HTSeq, STAR, Salmon or kallisto files; or a folder of GeoMx DCC files. An object passed in
            is never changed.
        samples: A file or DataFrame whose first column (or index) holds the sample ids.
        features: The same for features; or GeoMx PKC files, as one, a list or a folder.
        layer: The AnnData layer that holds the raw counts, if X does not.
        pseudobulk: Sample columns by which cells are summed, such as `["donor", "condition"]`.
        min_cells: With `pseudobulk`, leave out the groups of fewer cells.
        strand: Which of STAR's counts to take: "unstranded", "forward" or "reverse".
        transcripts: For Salmon and kallisto, a table of transcript ids and then their genes' ids.
        length_offsets: Whether to keep their effective lengths, for the models' offsets.
        any_numbers: Accept readings that are not counts, for a Gaussian family.

    Returns:
        Samples x features, in the order of `counts`. A large matrix on disk stays there.
    """
    samples = _sheet("samples", samples)
    features = read_panels(features) if names_panels(features) else _sheet("features", features)
    name = describe(counts, "the counts")
    summed_by = None if pseudobulk is None else grouping_columns(pseudobulk)
    require_cell_limit(min_cells, summed_by)
    files = _sample_files(counts, [samples, features, _sheet("transcripts", transcripts)])
    if files is None:
        require_used(strand=strand, transcripts=transcripts)
    wells = Path(str(counts)) if _is_folder(counts) and files_of_type(Path(str(counts)), ".dcc") else None
    sheet = None if samples is None or wells else read_sheet(samples, "sample")
    if is_anndata(counts):
        data = open_anndata(counts, name, layer, copy=not summed_by)
    elif is_mudata(counts):
        data = read_mudata(counts, name, layer)
    elif layer is not None:
        raise InputError(f"`layer` is only for an AnnData or a MuData, and {name} is neither. Remove it.")
    elif wells:
        data, features = read_dcc_folder(wells, samples, features), None
    elif files:
        data = read_sample_files(files, name, sheet.ids if sheet else None, strand, transcripts)
    else:
        data = _load(counts, name, sheet)
    if LENGTH_LAYER in data.layers and not length_offsets:
        del data.layers[LENGTH_LAYER]
    if LENGTH_LAYER in data.layers and summed_by:
        raise InputError(
            f"`pseudobulk` cannot sum the effective lengths in {name}. Quantify each group's reads together, "
            "or set `length_offsets` to false."
        )
    if not any_numbers and not data.is_view:
        question_scale(data.X, name, refuse=not is_anndata(counts) and not files)
    if summed_by:
        check_layout(data, name)  # The values are checked as they are summed.
    else:
        check_counts(data, name, any_numbers=any_numbers)
    obs = data.obs
    if sheet:
        obs = _joined(obs, sheet.matched(data.obs_names, data.var_names, name))
    if summed_by:
        data = sum_cells(data, obs, summed_by, name, any_numbers=any_numbers)
        data = data if min_cells is None else without_small_groups(data, min_cells)
    elif sheet:
        data.obs = obs
    if features is not None:
        data.var = _joined(
            data.var, read_sheet(features, "feature").matched(data.var_names, data.obs_names, name)
        )
    return data


def _sheet(role: str, source: object) -> TableSource | None:
    if not isinstance(source, str | PathLike | pd.DataFrame | None):
        raise InputError(f"`{role}` must be a path or a DataFrame, not a {type(source).__name__}.")
    return source


def _is_folder(source: object) -> bool:
    return isinstance(source, str | PathLike) and Path(source).is_dir()


def files_in(folder: Path) -> list[Path]:
    """Those that may be read if the folder is an input, without the alignments and logs beside them."""
    if is_anndata(folder):
        return sorted(filter(Path.is_file, folder.rglob("*")))
    found = [*files_of_type(folder, ".dcc"), *files_of_type(folder, ".pkc"), *find_sample_files(folder)]
    if inner := matrix_folder(folder):
        found += inner.iterdir()
    return sorted(set(filter(Path.is_file, found)))


def _sample_files(counts: Any, others: list[object]) -> list[Path] | None:
    """None if the counts are not a file for each sample. `others` are inputs that may lie among them."""
    if isinstance(counts, list | tuple):
        if not counts or not all(isinstance(each, str | PathLike) for each in counts):
            raise InputError("As a list, `counts` must hold the path of a file for each sample.")
        paths = [Path(each) for each in counts]
        return [file for path in paths for file in (_files_found(path, []) if path.is_dir() else [path])]
    if not _is_folder(counts) or is_anndata(counts):
        return None
    if files_of_type(Path(counts), ".dcc") or matrix_folder(Path(counts)):
        return None
    return _files_found(Path(counts), others)


def _files_found(folder: Path, others: list[object]) -> list[Path]:
    sheets = [Path(other) for other in others if isinstance(other, str | PathLike)]
    if files := find_sample_files(folder, sheets):
        return files
    raise InputError(
        f"{folder} is a folder without matrix.mtx, DCC files, or a file of counts for each sample. Give a "
        "count table, an .h5ad file, or the folder that holds a tool's output."
    )


def _load(counts: Any, name: str, sheet: Sheet | None) -> AnnData:
    if isinstance(counts, str | PathLike):
        path = Path(counts)
        if folder := matrix_folder(path):
            return read_cell_ranger(folder)
        if path.name == "abundance.h5":
            raise InputError(
                f"{path} is kallisto's, for one sample. Give the folder of all samples' folders."
            )
        if path.suffix.lower() == ".h5":
            return read_cell_ranger_h5(path)
        if ".mtx" in path.suffixes:
            raise InputError(f"{path} holds no ids. Give its folder, with the features and barcodes.")
    elif not isinstance(counts, pd.DataFrame):
        raise InputError(
            "`counts` must be a path, a list of paths, a DataFrame or an AnnData, not a "
            f"{type(counts).__name__}."
        )
    return read_count_table(counts, name, sheet)


def _joined(existing: pd.DataFrame, sheet: pd.DataFrame) -> pd.DataFrame:
    """Both sets of columns; where a name is in both, the sheet's."""
    return existing.drop(columns=sheet.columns, errors="ignore").join(sheet).rename_axis(sheet.index.name)
