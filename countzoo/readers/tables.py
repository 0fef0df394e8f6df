"""Tables as people and spreadsheets save them. What is ambiguous gets a message, never a guess."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from countzoo.data.ids import as_ids, has_row_numbers, require_ids, spelt_as
from countzoo.errors import InputError, listed, reading, warn
from countzoo.readers.delimited import LINES_INSPECTED, Records, read_records
from countzoo.readers.notation import is_number
from countzoo.readers.parquet import read_parquet
from countzoo.readers.workbook import read_workbook

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame

_PARQUET = (".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm")


@dataclass(frozen=True)
class Table:
    """Column names, and rows of exactly as many untrimmed cells."""

    header: list[str]
    first_rows: list[list[str]]
    rows: Iterator[list[str]]
    """All of them, to be read once."""
    delimiter: str = ""

    def text(self) -> pd.DataFrame:
        cells = [[cell.strip() for cell in row] for row in self.rows]
        return pd.DataFrame(cells, columns=self.header, dtype=object)


def describe(source: object, role: str) -> str:
    """What to call a source in a message: its path, or its role if it is not a file."""
    return str(source) if isinstance(source, str | PathLike) else role


def stem_of_type(path: Path, suffix: str) -> str | None:
    """The name before the suffix, which ".gz" may follow. None for another type of file."""
    match = re.fullmatch(rf"([^.].*){re.escape(suffix)}(\.gz)?", path.name, re.IGNORECASE)
    return match[1] if match else None


def files_of_type(folder: Path, suffix: str) -> list[Path]:
    """Those that are not hidden, in order of name."""
    with reading(folder):
        return [path for path in sorted(folder.iterdir()) if stem_of_type(path, suffix)]


def has_cells(source: TableSource) -> bool:
    """Whether it is a text file or a workbook, whose columns have no types and may have no names."""
    return not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() not in _PARQUET


def frame_or_path(source: TableSource) -> pd.DataFrame | Path:
    """A DataFrame if the source has typed columns, and else the path of a file of cells."""
    if isinstance(source, pd.DataFrame):
        return source
    return Path(source) if has_cells(source) else read_parquet(Path(source))


def read_table(source: TableSource, heading: str | None = None, names: Collection[str] = ()) -> pd.DataFrame:
    """Every column of a table as trimmed text, the first included. An empty cell is "".

    A DataFrame's index becomes the first column, unless it only numbers the rows. If a file has a
    cell that is `heading`, what stands above its row is a preamble. The column `names` that the caller
    knows may be written in any case.
    """
    source = frame_or_path(source)
    if isinstance(source, Path):
        return spelt_as(open_table(source, heading).text(), names)
    frame = source if has_row_numbers(source) else source.reset_index(allow_duplicates=True)
    require_ids(as_ids(frame.columns), "column", "the table")
    text = frame.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    return spelt_as(text.set_axis(as_ids(frame.columns), axis=1).reset_index(drop=True), names)


def read_rows(source: TableSource) -> list[list[str]]:
    """The trimmed cells of a table that may have no header."""
    source = frame_or_path(source)
    if isinstance(source, pd.DataFrame):
        return read_table(source).to_numpy().tolist()
    return [[cell.strip() for cell in row] for _, row in _records(source)[0] if not _is_comment(row)]


def open_table(path: Path, heading: str | None = None) -> Table:
    """A delimited file or a workbook, without its titles, comments and empty columns."""
    records, delimiter = _records(path, heading)
    first = list(itertools.islice(records, LINES_INSPECTED))
    if not first:
        raise InputError(f"{path} is empty.")
    (_, header), *first = first[_preamble(first, path) :]
    header = [name.strip() for name in header]
    first = [record for record in first if not _is_comment(record[1], len(header))]

    # R leaves out the name of the id column. A delimiter at the end of each row looks alike, but is empty.
    if all(len(row) == len(header) + 1 for _, row in first) and any(row[-1].strip() for _, row in first):
        header.insert(0, "")
    while not header[-1]:
        header.pop()
    width = len(header)
    spacers = [
        at
        for at in range(width)
        if not header[at] and not any("".join(r[at : at + 1]).strip() for _, r in first)
    ]

    def checked(number: int, row: list[str]) -> list[str]:
        if len(row) == width and not spacers:
            return row
        if len(row) < width or "".join(row[width:]).strip():
            raise InputError(
                f"Line {number} of {path} (starting {row[0][:40]!r}) has {len(row)} fields, but the "
                f"header ({listed(header, 3)}) has {width}. The header must come first and name "
                "every column; put quotes around cells that contain the delimiter."
            )
        row = row[:width]
        for at in reversed(spacers):
            if row.pop(at).strip():
                raise InputError(f"In {path}, column number {at + 1} has no name. Name it, or remove it.")
        return row

    names = checked(0, [*header])
    if names[0] == "N_unmapped":
        raise InputError(
            f"{path} is STAR's output for one sample, and has no header. Give the folder with every "
            "sample's file, or a list of them."
        )
    require_ids(as_ids([names[0] or "(ids)", *names[1:]]), "column", str(path))
    first_rows = [checked(*record) for record in first]
    rest = (
        checked(number, row) for number, row in records if "#" not in row[0] or not _is_comment(row, width)
    )
    return Table(names, first_rows, itertools.chain(first_rows, rest), delimiter)


def _records(path: Path, heading: str | None = None) -> tuple[Records, str]:
    if path.suffix.lower() in _WORKBOOKS:
        return iter(read_workbook(path, heading)), ""
    return read_records(path, heading)


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_comment(row: list[str], width: int | None = None) -> bool:
    """A whole row such as "#1,5,7" is not one."""
    if not row[0].startswith("#"):
        return False
    return (_filled(row) == 1 and width != 1) or (row[0].startswith("# ") and len(row) != width)


def _preamble(records: list[tuple[int, list[str]]], path: Path) -> int:
    """How many rows stand above the header."""
    rows = [row for _, row in records]
    usual = Counter(map(_filled, reversed(rows))).most_common(1)[0][0]
    if usual == 1:
        return 0
    at = next(at for at, row in enumerate(rows) if _filled(row) >= max(usual - 1, 2))
    if at == 0:
        return 0
    (line, above), (next_line, header) = records[at - 1 : at + 1]
    named = not any(map(is_number, header[1:]))
    # Over one column of values, a header may have one filled cell too: that of R, or an unnamed index.
    if usual == 2 and next_line == line + 1 and len(above) <= 2:
        if len(header) == 2 and not above[0].strip():
            return at - 1
        # A column's name has seldom a space, and its values are of one kind.
        below = [row[1] for row in rows[at + 1 :] if len(row) > 1]
        titled = len(above) == 2 or " " in above[0].strip() or all(map(is_number, below or [""]))
        if not (named and titled):
            return at - 1
    if long := [number for number, row in records[:at] if _filled(row) > 1 and not row[0].startswith("#")]:
        if not named:  # More likely a header that is too short, which is then refused.
            return next(index for index, (number, _) in enumerate(records) if number == long[-1])
        warn(f"Line {next_line} of {path} is taken as the header, and what stands above it as a title.")
    return at
