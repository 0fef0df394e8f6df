"""The samples or cells of each value of a sample column, such as each cell type, as data of their own."""

import re
from collections.abc import Callable, Mapping
from typing import IO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.blocks import is_on_disk, stored_matrix
from countzoo.data.counts import check_counts, checked_blocks, sample_column
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.data.pseudobulk import CELLS, label
from countzoo.errors import InputError, listed

_DONOR = r"(donor|patient|individual|subject|participant|mouse|animal)([\W_]?id)?"
_MOST_SAMPLES = 4000
"""More rows than these are cells."""


def subset_rows(data: AnnData, column: str) -> dict[str, np.ndarray]:
    """By name, in sorted order."""
    values = sample_column(data.obs, column)
    codes, levels = pd.factorize(values, sort=True)
    names = pd.Index([label(level) for level in levels])
    if names.has_duplicates:
        raise InputError(f"The column {column!r} has {listed(names[names.duplicated()])} as text and number.")
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(names, rows, strict=True))


def subset_sizes(data: AnnData, rows: np.ndarray, units: list[str]) -> dict[str, int]:
    """Cells, donors and samples, as far as they are known. `units` are columns that may tell the donors."""
    sheet, matrix = data.obs.iloc[rows], stored_matrix(data)[0]
    named = [name for name in sheet if re.fullmatch(_DONOR, str(name), re.IGNORECASE)]
    donors = {"donors": sample_column(sheet, units[0]).nunique()} if units else {}
    donors = {"donors": sheet[named[0]].nunique()} if named else donors
    if CELLS in sheet and sheet[CELLS].dtype.kind in "iuf":
        return {"cells": int(sheet[CELLS].sum()), **donors, "samples": len(rows)}
    if sparse.issparse(matrix) or is_on_disk(matrix) or data.n_obs > _MOST_SAMPLES:
        return {"cells": len(rows), **donors}
    return {**donors, "samples": len(rows)}


def subset_sheet(data: AnnData, rows: np.ndarray) -> pd.DataFrame:
    sheet = data.obs.iloc[rows].copy()
    for name in sheet.select_dtypes("category"):
        sheet[name] = sheet[name].cat.remove_unused_categories()
    return sheet


def subset_reader(
    data: AnnData, subsets: Mapping[str, np.ndarray], scratch: Callable[[], IO[bytes]], *, any_numbers: bool
) -> Callable[[str], AnnData]:
    """Check all counts, and return a function that loads one subset.

    A matrix on disk is sorted by subset into a `scratch` file, so that it is read once and not for each.
    """
    matrix = stored_matrix(data)[0]
    if is_on_disk(matrix):
        counts_of = _sorted_on_disk(data, subsets, scratch(), any_numbers)
    else:
        check_counts(data, any_numbers=any_numbers)

        def counts_of(name: str) -> sparse.csr_array:
            return matrix[subsets[name]]

    def read(name: str) -> AnnData:
        rows = subsets[name]
        layers = {LENGTH_LAYER: data.layers[LENGTH_LAYER][rows]} if LENGTH_LAYER in data.layers else None
        return AnnData(counts_of(name), subset_sheet(data, rows), data.var.copy(), layers=layers)

    return read


def _sorted_on_disk(
    data: AnnData, subsets: Mapping[str, np.ndarray], file: IO[bytes], any_numbers: bool
) -> Callable[[str], sparse.csr_array]:
    names, kind = list(subsets), stored_matrix(data)[0].dtype
    entry = np.dtype([("sample", np.int32), ("feature", np.int32), ("value", kind)])
    owner, place = np.zeros(data.n_obs, np.min_scalar_type(len(names))), np.zeros(data.n_obs, np.int32)
    for number, rows in enumerate(subsets.values()):
        owner[rows], place[rows] = number, np.arange(len(rows))

    counted = [np.zeros(len(names), np.int64)]
    for block in checked_blocks(data, any_numbers=any_numbers):
        owners = owner[block.samples]
        entries = np.rec.fromarrays([place[block.samples], block.features, block.values], dtype=entry)
        file.write(entries[np.argsort(owners, kind="stable")].tobytes())
        counted.append(np.bincount(owners, minlength=len(names)))
    file.flush()
    lengths = np.array(counted)  # Blocks x subsets, in the order of the file.
    starts = lengths.cumsum().reshape(lengths.shape) - lengths

    def counts_of(name: str) -> sparse.csr_array:
        number, filled = names.index(name), 0
        parts = {field: np.empty(lengths[:, number].sum(), entry[field]) for field in entry.names or ()}
        for start, length in zip(starts[:, number], lengths[:, number], strict=True):
            file.seek(start * entry.itemsize)
            entries = np.frombuffer(file.read(length * entry.itemsize), entry)
            for field, values in parts.items():
                values[filled : filled + length] = entries[field]
            filled += length
        # Values that share a place are added up, which a narrow type would not survive.
        values = parts.pop("value").astype(np.promote_types(kind, np.int32), copy=False)
        shape = len(subsets[name]), data.n_vars
        return sparse.csr_array((values, (parts["sample"], parts["feature"])), shape)

    return counts_of
