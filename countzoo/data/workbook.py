"""The table in an .xlsx workbook, as the text that its cells would be saved as."""

import warnings
import zipfile
import zlib
from pathlib import Path

from countzoo.errors import InputError, listed, reading

Rows = list[list[str]]


def read_workbook(path: Path, heading: str | None = None) -> Rows:
    """The rows of the one sheet that has any, from the row with the cell `heading` on if there is one."""
    sheets = {name: rows for name, rows in _sheets(path).items() if rows}
    headed = {
        name: rows[at:]
        for name, rows in sheets.items()
        for at in [at for at, row in enumerate(rows) if heading in row][:1]
    }
    candidates = headed or sheets
    if len(candidates) != 1:
        raise InputError(
            f"{path} should have one sheet with a table, and has {listed(candidates) or 'none'}. Save the "
            "one to use as a file of its own."
        )
    (rows,) = candidates.values()
    width = max(map(len, rows))
    columns = zip(*(row + [""] * (width - len(row)) for row in rows), strict=True)
    return [list(row) for row in zip(*filter(any, columns), strict=True)]


def _sheets(path: Path) -> dict[str, Rows]:
    from openpyxl import load_workbook  # Slow to import, and seldom needed.

    with reading(path), path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles, which are not read.
        try:
            sheets = load_workbook(stream, data_only=True).worksheets
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError) as error:
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again.") from None
    text = {
        sheet.title: [["" if cell is None else str(cell).strip() for cell in row] for row in sheet.values]
        for sheet in sheets
    }
    return {name: list(filter(any, rows)) for name, rows in text.items()}
