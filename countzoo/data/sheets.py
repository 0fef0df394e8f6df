"""Sample and feature sheets: typed without losing information, and put in the order of the counts."""

import re

import numpy as np
import pandas as pd

from countzoo.data.ids import as_ids, has_row_numbers, match_ids, require_ids
from countzoo.data.tables import MISSING_WORDS, TableSource, describe, read_table
from countzoo.errors import InputError

# Stricter than float(), which would also take the labels "007", "1_2" and "nan", and round long serials.
_NUMBER = re.compile(r"[-+]?(?!0\d|\d{16,}$)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?[Ii]nf", re.ASCII)


def matched_sheet(
    source: TableSource, ids: pd.Index, other_ids: pd.Index, kind: str, counts_name: str
) -> pd.DataFrame:
    """A sheet's rows in the order of `ids`. `other_ids` label the other axis of the counts."""
    name = describe(source, f"the {kind} sheet")
    sheet = _from_frame(source, ids, name) if isinstance(source, pd.DataFrame) else _from_file(source)
    if not sheet.index.isin(ids).any():
        if sheet.index.isin(other_ids).any():
            raise InputError(
                f"The {kind} ids in {name} label the other axis of {counts_name}, so the counts look "
                "transposed. A table has features in rows and samples in columns; an AnnData the reverse."
            )
        for column in sheet:
            if ids.isin(as_ids(sheet[column])).all():
                raise InputError(
                    f"In {name}, the {kind} ids are in the column {column!r}. Make it the first."
                )
    return sheet.iloc[match_ids(ids, sheet.index, kind, counts_name, name)]


def _from_file(path: TableSource) -> pd.DataFrame:
    table = read_table(path)
    ids = as_ids(table.iloc[:, 0]).rename(table.columns[0] or None)
    return typed_sheet(table.iloc[:, 1:]).set_axis(ids)


def typed_sheet(text: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(text[name]) for name in text}, text.index)


def _from_frame(frame: pd.DataFrame, ids: pd.Index, name: str) -> pd.DataFrame:
    sheet = frame.set_axis(as_ids(frame.columns), axis=1)
    require_ids(sheet.columns, "column", name)
    if has_row_numbers(sheet) and sheet.shape[1]:
        # Whole numbers in the index are ids only if they fit, and the first column does not.
        in_first_column = ids.isin(as_ids(sheet.iloc[:, 0])).all()
        if in_first_column or not ids.isin(as_ids(sheet.index)).all():
            sheet = sheet.set_index(sheet.columns[0])
    return sheet.set_axis(as_ids(sheet.index))


def _typed(cells: pd.Series) -> pd.Series:
    """Numbers if the column holds nothing else. Among text, "NA" may be a name, so only "" is missing."""
    present = cells.where(~cells.isin(["", *MISSING_WORDS]))
    spellings = present.dropna().unique()
    if all(map(_NUMBER.fullmatch, spellings)):
        values = spellings.astype(float)
        overflows = np.isinf(values).sum() > sum(spelling.endswith("nf") for spelling in spellings)
        if len(np.unique(values)) == len(spellings) and not overflows:  # "1.1" and "1.10" are two labels
            whole = present.notna().all() and all(spelling.lstrip("+-").isdigit() for spelling in spellings)
            return present.astype(np.int64 if whole else float)
    return cells.where(cells != "")
