"""Cells summed into one sample for each combination of some sample columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import LEFT_OUT_COLUMNS, check_counts, sample_column, summed_counts
from countzoo.errors import InputError, listed, located, warn

_CELLS = "n_cells"


def grouping_columns(given: object) -> list[str]:
    """The argument `pseudobulk`, checked before any large file is read."""
    columns = [given] if isinstance(given, str) else given
    if not (isinstance(columns, Sequence) and columns and all(isinstance(name, str) for name in columns)):
        raise InputError(
            f'`pseudobulk` must name sample columns, such as ["donor", "condition"], and is {given!r}.'
        )
    return list(dict.fromkeys(columns))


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
    names = pd.Index([":".join(map(_label, row)) for row in keys.itertuples(index=False)], dtype=object)
    if names.has_duplicates:
        raise InputError(
            f"Different groups would have the same name, {listed(names[names.duplicated()].unique())}: the "
            f"values of {listed(keys.columns)} joined by ':'. Change the values that make them alike."
        )
    return names


def _label(value: object) -> str:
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
            shown = " and ".join("no value" if pd.isna(value) else repr(_label(value)) for value in values)
            notes[name] = (
                f"The column {name!r} is gone, because cells were summed by {listed(by)} and it varies "
                f"within groups: the cells of {names[group[odd[0]]]!r} have {shown}. Add it to `pseudobulk`, "
                "or give all cells of a group the same value."
            )
    if _CELLS in by:
        raise InputError(f"The column {_CELLS!r} is kept for each group's number of cells. Rename yours.")
    if _CELLS in cells:
        warn(f"The column {_CELLS!r} is replaced by the number of cells that were summed in each group.")
    sheet = cells.iloc[first].drop(columns=list(notes))
    if cells.index.name in by and cells.index.name not in sheet:
        sheet = sheet.reset_index()
    sheet = sheet.set_axis(names).assign(**{_CELLS: np.bincount(group)})
    sheet.attrs = {LEFT_OUT_COLUMNS: notes}
    return sheet
