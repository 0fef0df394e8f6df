"""A table of numbers, with text ids on both axes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from countzoo.data.ids import as_ids, has_row_numbers, require_ids
from countzoo.errors import InputError
from countzoo.readers.delimited import LINES_INSPECTED
from countzoo.readers.notation import MISSING_WORDS, ambiguous_cell, decimal_mark, is_number, plain
from countzoo.readers.tables import Table, TableSource, frame_or_path, open_table, read_table

_FEW_CELLS = 12

Chooser = Callable[[list[str], list[list[str]]], list[int]]
"""Given the header and the first rows, ids included: the places of the columns that are annotation."""


def read_numbers(source: TableSource, name: str) -> pd.DataFrame:
    """Features x samples, as floats."""
    return read_annotated_numbers(source, name, lambda header, rows: [])[0]


def read_annotated_numbers(
    source: TableSource, name: str, choose: Chooser
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The numbers, and the chosen columns as text."""
    source = frame_or_path(source)
    if isinstance(source, Path):
        table, text = _from_cells(open_table(source), name, choose)
    else:
        table, text = _from_frame(source, name, choose)
    if 0 in table.shape:
        raise InputError(
            f"There are {len(table)} features and {table.shape[1]} samples in {name}. Expected a header, "
            "then a row per feature: its id, and a number for each sample."
        )
    require_ids(table.index, "feature", name)
    require_ids(table.columns, "sample", name)
    return table, text


def _from_frame(frame: pd.DataFrame, name: str, choose: Chooser) -> tuple[pd.DataFrame, pd.DataFrame]:
    if has_row_numbers(frame) and frame.shape[1] and frame.dtypes.iloc[0].kind == "O":
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
    ids, columns = as_ids(frame.index), as_ids(frame.columns)
    header = [str(ids.name or ""), *columns]

    def cells(part: pd.DataFrame) -> list[list[str]]:
        text = read_table(part.set_axis(range(part.shape[1]), axis=1).reset_index(drop=True)).to_numpy()
        return [[feature, *row] for feature, row in zip(ids, text, strict=False)]

    first_rows = cells(frame.iloc[: LINES_INSPECTED if len(columns) < 1000 else 2])
    chosen = np.isin(np.arange(1, len(header)), choose(header, first_rows))
    if any(kind.kind not in "iuf" for kind in frame.dtypes[~chosen]):
        return _from_cells(Table(header, first_rows, iter(cells(frame))), name, choose)
    values = frame.loc[:, ~chosen].to_numpy(float, na_value=np.nan)
    text = [row[1:] for row in cells(frame.loc[:, chosen])] if chosen.any() else None
    return pd.DataFrame(values, ids, columns[~chosen]), pd.DataFrame(text, ids, columns[chosen], dtype=object)


def _from_cells(table: Table, name: str, choose: Chooser) -> tuple[pd.DataFrame, pd.DataFrame]:
    aside = sorted(choose(table.header, table.first_rows))
    samples = as_ids(column for at, column in enumerate(table.header) if at and at not in aside)
    ids, text, values, waiting = [], [], [], {}
    for row in table.rows:  # Converted one by one, so that a large table is never held as cells of text.
        ids.append(row[0])
        cells = row[1:]
        if aside:
            text.append([cells.pop(at - 1).strip() for at in reversed(aside)][::-1])
        line = "\t".join(cells)
        values.append(None if "." in line else _floats(cells, line))
        if values[-1] is None:  # Its notation may depend on rows that are yet to come.
            waiting[len(ids) - 1] = line if line.count("\t") < len(cells) else _without_tabs(cells)

    mark = decimal_mark("\t".join(waiting.values())) if waiting else None
    if waiting and mark is None:
        whole = any(row is not None and row.any() for row in values)
        if cell := ambiguous_cell("\t".join(waiting.values()), beside_whole_numbers=whole):
            at = next(at for at, line in waiting.items() if cell in map(str.strip, line.split("\t")))
            raise InputError(
                f"In {name}, {cell!r} for gene {ids[at]!r} is ambiguous: {cell[-4]!r} may separate thousands "
                "or decimals. Save the numbers without thousands separators, and with decimal points."
            )
    for at, line in waiting.items():
        values[at] = _in_notation(line, mark or ".", f"In {name}, the value for gene {ids[at]!r}", samples)

    features = as_ids(ids).rename(table.header[0] or None)
    return (
        pd.DataFrame(np.array(values).reshape(len(ids), len(samples)), features, samples),
        pd.DataFrame(text or None, features, [table.header[at] for at in aside], dtype=object),
    )


def _without_tabs(cells: list[str]) -> str:
    return "\t".join(cell.strip().replace("\t", "\\t") for cell in cells)


def _floats(cells: list[str], line: str) -> np.ndarray | None:
    digits = line.replace("\t", "")
    if len(cells) > _FEW_CELLS and digits.isascii() and digits.isdigit():  # Several times as fast.
        whole = np.fromstring(line, np.int64, sep="\t")
        # It passes over an empty cell, splits one that holds a tab, and caps what is too large.
        if len(whole) == len(cells) == len(line) - len(digits) + 1 and whole.max() < 2**53:
            return whole.astype(float)
    try:
        return None if "_" in line else np.array(cells, dtype=float)  # Python would read 1_2 as 12.
    except ValueError:
        return None


def _in_notation(line: str, mark: str, place: str, samples: pd.Index) -> np.ndarray:
    cells = line.split("\t")
    if mark == "." and (values := _floats(cells, line)) is not None:
        return values
    numbers = [plain(cell, mark) for cell in cells]
    if None not in numbers:
        return np.array(numbers, dtype=float)
    at = numbers.index(None)
    where, cell = f"{place} in sample {samples[at]!r}", cells[at].strip()
    if cell in {"", "None", *MISSING_WORDS}:
        raise InputError(f"{where} is missing. Fill it in (0 if there were no reads), or remove the gene.")
    if is_number(cell):
        raise InputError(
            f"{where} is {cell!r}, but other cells show that the decimal mark is {mark!r}. Write all numbers "
            "alike, without thousands separators."
        )
    raise InputError(
        f"{where} is not a number: {cell[:60]!r}. Correct it or, if the column is annotation, remove it or "
        "give a sample sheet that does not list it."
    )
