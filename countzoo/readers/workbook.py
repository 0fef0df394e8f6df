"""The table in an .xlsx workbook, as the text that its cells would be saved as."""

import datetime
import re
import unicodedata
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from countzoo.errors import InputError, listed, reading
from countzoo.readers import limits

Rows = list[tuple[int, list[str]]]
"""Those that are not blank, each after its number."""

_LAST_ROW = 2**20  # Excel has no more.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, SyntaxError, OSError)


def read_workbook(path: Path, heading: str | None = None) -> Rows:
    """The rows of the one sheet with a table, from the row with the cell `heading` on if there is one."""
    sheets = {name: rows for name, rows in _sheets(path).items() if rows}
    headed = {
        name: rows[at:]
        for name, rows in sheets.items()
        for at in [at for at, (_, row) in enumerate(rows) if heading in row][:1]
    }
    # Notes have one cell to a row.
    tables = {name: rows for name, rows in sheets.items() if any(sum(map(bool, row)) > 1 for _, row in rows)}
    candidates = headed or tables or sheets
    if len(candidates) != 1:
        raise InputError(
            f"{path} should have one sheet with a table, and has {listed(candidates) or 'none'}. Save the "
            "one to use as a file of its own."
        )
    (rows,) = candidates.values()
    return rows


def _sheets(path: Path) -> dict[str, Rows]:
    from openpyxl import load_workbook  # Slow to import, and seldom needed.

    with reading(path), path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles, which are not read.
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
            if size > (most := min(limits.MAX_TEXT_BYTES, limits.most_unpacked(path.stat().st_size))):
                raise InputError(
                    f"{path} expands to {size:,} bytes, and the limit for a workbook of its size is "
                    f"{most:,}. Save the table as CSV."
                )
            sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
            return {sheet.title: _rows(sheet, path) for sheet in sheets}
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again.") from None


def _rows(sheet: Any, path: Path) -> Rows:
    sheet.reset_dimensions()  # Some programs state too few rows, and the rest would be lost.
    rows, width = [], 0
    for number, cells in enumerate(sheet.rows, 1):
        if any(row := [_text(cell) for cell in cells]):
            rows.append((number, row))
        width = max(width, len(row))
        if number > _LAST_ROW or number * width > limits.MAX_WORKBOOK_CELLS:
            raise InputError(
                f"The sheet {sheet.title!r} of {path} spans more than {limits.MAX_WORKBOOK_CELLS:,} cells or "
                f"{_LAST_ROW:,} rows, the limits for a workbook. Save the table as CSV."
            )
    return [(number, row + [""] * (width - len(row))) for number, row in rows]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):  # Stored as 1, and shown as 001.
        return str(value).zfill(len(cell.number_format))
    return unicodedata.normalize("NFC", str(value).strip())
