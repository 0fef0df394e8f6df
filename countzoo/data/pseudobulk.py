"""Cells summed into one sample for each combination of some sample columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import LEFT_OUT_COLUMNS, check_counts, sample_column, summed_counts
from countzoo.errors import InputError, disclose, listed, located, warn

CELLS = "n_cells"
_RECORD = "countzoo_min_cells"
"""The key in `uns` for that limit, and for the sheet of all groups before the small ones were left out."""


def grouping_columns(given: object) -> list[str]:
    """The argument `pseudobulk`, checked before any large file is read."""
    columns = [given] if isinstance(given, str) else given
    if not (isinstance(columns, Sequence) and columns and all(isinstance(name, str) for name in columns)):
        raise InputError(
            f'`pseudobulk` must name sample columns, such as ["donor", "condition"], and is {given!r}.'
        )
    return list(dict.fromkeys(columns))


def require_cell_limit(min_cells: object, by: list[str] | None) -> None:
    if min_cells is None:
        return
    if isinstance(min_cells, bool) or not isinstance(min_cells, int | np.integer) or min_cells < 0:
        raise InputError(f"`min_cells` must be a number of cells, such as 10, and is {min_cells!r}.")
    if not by:
        raise InputError(
            "`min_cells` leaves out small groups of summed cells. Add `pseudobulk`, or remove it."
        )


def without_small_groups(summed: AnnData, min_cells: int) -> AnnData:
    sheet = summed.obs
    if not (kept := sheet[CELLS].to_numpy() >= min_cells).any():
        raise InputError(
            f"No group has {min_cells:,} cells: the largest has {sheet[CELLS].max():,}. Lower `min_cells`, "
            "or sum by fewer columns."
        )
    groups = sheet.astype(object).map(label).assign(**{CELLS: sheet[CELLS]}).rename(columns=str)
    groups.attrs = {}
    record = {_RECORD: {"min_cells": int(min_cells), "groups": groups}}
    data = AnnData(summed.X[kept], sheet[kept].copy(), summed.var, uns=record)
    disclose_small_groups(data)
    return data


def disclose_small_groups(data: AnnData) -> None:
    """Once more for each fit, so that its report tells of them."""
    if record := data.uns.get(_RECORD):
        least, cells = record["min_cells"], record["groups"][CELLS]
        small = cells.index[cells < least]
        disclose(
            f"Groups of fewer than {least:,} cells (min_cells) were left out of the pseudobulk: "
            + (
                f"{len(small):,} of {len(cells):,} ({listed(small, 3)})."
                if len(small)
                else "there were none."
            )
        )


def emptied_subsets(data: AnnData, column: str) -> dict[str, str]:
    """The values of a column of which `min_cells` left no group, each with that reason in words."""
    record = data.uns.get(_RECORD)
    if not record or column not in record["groups"]:
        return {}
    least, groups = record["min_cells"], record["groups"]
    return {
        str(name): f"There are too few cells, {cells.sum():,}: no group has {least:,} of them (min_cells)."
        for name, cells in groups.groupby(column, observed=True)[CELLS]
        if cells.max() < least
    }


def sum_cells(
    data: AnnData, cells: pd.DataFrame, by: list[str], source: str, *, any_numbers: bool = False
) -> AnnData:
    """Check and sum the counts in one pass. `cells` is their sample sheet; the groups come sorted."""
    with located("pseudobulk"):
        keys = pd.DataFrame({name: sample_column(cells, name).array for name in by})
        group = keys.groupby(by, observed=True).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        sheet = _group_sheet(cells, group, first, _names(keys.iloc[first]), by)
    sums = summed_counts(data, group, source, any_numbers=any_numbers)
    summed = AnnData(sums, sheet, data.var.copy())
    check_counts(summed, f"the sums of {source}", any_numbers=any_numbers)
    if not any_numbers:
        summed = AnnData(sums.astype(np.int64), sheet, summed.var)
    return summed


def _names(keys: pd.DataFrame) -> pd.Index:
    names = pd.Index([":".join(map(label, row)) for row in keys.itertuples(index=False)], dtype=object)
    if names.has_duplicates:
        raise InputError(
            f"Different groups would have the same name, {listed(names[names.duplicated()].unique())}: the "
            f"values of {listed(keys.columns)} joined by ':'. Change the values that make them alike."
        )
    return names


def label(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _group_sheet(
    cells: pd.DataFrame, group: np.ndarray, first: np.ndarray, names: pd.Index, by: list[str]
) -> pd.DataFrame:
    """The columns that have one value in each group, and a note on each of the others."""
    notes, first_of_group = {}, first[group]
    for name, column in cells.items():
        codes = pd.factorize(column)[0]
        if len(odd := np.flatnonzero(codes != codes[first_of_group])):
            values = column.iloc[[first_of_group[odd[0]], odd[0]]]
            shown = " and ".join("no value" if pd.isna(value) else repr(label(value)) for value in values)
            notes[name] = (
                f"The column {name!r} is gone, because cells were summed by {listed(by)} and it varies "
                f"within groups: the cells of {names[group[odd[0]]]!r} have {shown}. Add it to `pseudobulk`, "
                "or give all cells of a group the same value."
            )
    if CELLS in by:
        raise InputError(f"The column {CELLS!r} is kept for each group's number of cells. Rename yours.")
    if CELLS in cells:
        warn(f"The column {CELLS!r} is replaced by the number of cells that were summed in each group.")
    sheet = cells.iloc[first].drop(columns=list(notes))
    if cells.index.name in by and cells.index.name not in sheet:
        sheet = sheet.reset_index()
    sheet = sheet.set_axis(names).assign(**{CELLS: np.bincount(group)})
    sheet.attrs = {LEFT_OUT_COLUMNS: notes}
    return sheet
