"""Sample and feature sheets: typed without losing information, and put in the order of the counts."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from countzoo.data.ids import PROBE_COLUMNS, as_ids, has_row_numbers, match_ids, require_ids, spelt_as
from countzoo.errors import InputError
from countzoo.readers.notation import MISSING_WORDS, ambiguous_cell, decimal_mark, plain
from countzoo.readers.tables import TableSource, describe, frame_or_path, open_table

# Stricter than float(), which would also take the labels "007", "1_2" and "nan", and round long serials.
_NUMBER = re.compile(r"[-+]?(?!0\d|\d{16,}$)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?[Ii]nf", re.ASCII)


@dataclass(frozen=True)
class Sheet:
    kind: str
    """Of what its rows are: "sample" or "feature"."""
    name: str
    table: pd.DataFrame

    @property
    def ids(self) -> pd.Index:
        """As far as can be told without the counts."""
        numbered = has_row_numbers(self.table) and self.table.shape[1]
        return as_ids(self.table.iloc[:, 0] if numbered else self.table.index)

    def matched(self, ids: pd.Index, other_ids: pd.Index, counts_name: str) -> pd.DataFrame:
        """Its rows in the order of `ids`. `other_ids` label the other axis of the counts."""
        sheet, kind, name = self._indexed(ids), self.kind, self.name
        if not sheet.index.isin(ids).any():
            if sheet.index.isin(other_ids).any():
                raise InputError(
                    f"The {kind} ids in {name} label the other axis of {counts_name}, so the counts look "
                    "transposed. An AnnData has samples in rows. A table has them in columns, unless the "
                    "sample sheet lists its rows."
                )
            for column in sheet:
                if ids.isin(as_ids(sheet[column])).all():
                    raise InputError(
                        f"In {name}, the {kind} ids are in the column {column!r}. Make it the first."
                    )
        if sheet.index.name in ids and sheet.index.name not in sheet.index:
            raise InputError(f"{name} starts with the {kind} {sheet.index.name!r}. Add a header above it.")
        return sheet.iloc[match_ids(ids, sheet.index, kind, counts_name, name)]

    def _indexed(self, ids: pd.Index) -> pd.DataFrame:
        sheet = self.table
        if has_row_numbers(sheet) and sheet.shape[1]:
            # Whole numbers in the index are ids only if they fit, and the first column does not.
            in_first_column = ids.isin(as_ids(sheet.iloc[:, 0])).all()
            if in_first_column or not ids.isin(as_ids(sheet.index)).all():
                sheet = sheet.set_index(sheet.columns[0])
        return sheet.set_axis(as_ids(sheet.index))


def read_sheet(source: TableSource, kind: str) -> Sheet:
    name, table = describe(source, f"the {kind} sheet"), frame_or_path(source)
    if isinstance(table, Path):
        opened = open_table(table)
        text = opened.text()
        ids = as_ids(text.iloc[:, 0]).rename(text.columns[0] or None)
        table = typed_sheet(text.iloc[:, 1:], opened.delimiter).set_axis(ids)
    table = table.set_axis(as_ids(table.columns), axis=1)
    require_ids(table.columns, "column", name)
    return Sheet(kind, name, spelt_as(table, PROBE_COLUMNS) if kind == "feature" else table)


def typed_sheet(text: pd.DataFrame, delimiter: str = "") -> pd.DataFrame:
    return pd.DataFrame({name: _typed(text[name], delimiter) for name in text}, text.index)


def _typed(cells: pd.Series, delimiter: str) -> pd.Series:
    """Numbers if the column holds nothing else. Among text, "NA" may be a name, so only "" is missing."""
    present = cells.where(~cells.isin(["", *MISSING_WORDS]))
    spellings = _plain_spellings(list(present.dropna().unique()), delimiter)
    if spellings is not None and all(map(_NUMBER.fullmatch, numbers := list(spellings.values()))):
        values = np.array(numbers, dtype=float)
        overflows = np.isinf(values).sum() > sum(number.endswith("nf") for number in numbers)
        if len(np.unique(values)) == len(numbers) and not overflows:  # "1.1" and "1.10" are two labels
            whole = present.notna().all() and all(number.lstrip("+-").isdigit() for number in numbers)
            return present.map(spellings).astype(np.int64 if whole else float)
    return cells.str.replace("\u00a0", " ").where(cells != "")  # Or one label could be two levels.


def _plain_spellings(cells: list[str], delimiter: str) -> dict[str, str] | None:
    """None if the column is text, or ambiguous."""
    if not all(re.match(r"[-+.,\d]|[Ii]nf", cell) for cell in cells):
        return None
    joined = "\t".join(cells)
    mark = decimal_mark(joined)
    if mark is None and ambiguous_cell(joined):
        return None
    # Semicolons are what a spreadsheet writes where the comma is decimal. Elsewhere "1,2" may be a list.
    if mark == "," and delimiter != ";" and all(re.fullmatch(r"[1-9](,[1-9])?", cell) for cell in cells):
        return None
    spellings = {cell: cell if cell.endswith("nf") else plain(cell, mark or ".") for cell in cells}
    numbers = {cell: number for cell, number in spellings.items() if number is not None}
    return numbers if len(numbers) == len(cells) else None
