"""Results for a spreadsheet, in which no id may turn into a formula."""

import csv
import math
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from countzoo.engine.files import replacing
from countzoo.errors import InputError, listed, unknown, warn
from countzoo.results.overview import has_values
from countzoo.results.parquet_files import write_parquet
from countzoo.results.table import EFFECT_COLUMNS

_NAMES = {
    "countzoo": {},
    "deseq2": {"log2_fc": "log2FoldChange", "se": "lfcSE", "p_value": "pvalue", "fdr": "padj"},
    "edger": {"log2_fc": "logFC", "log2_cpm": "logCPM", "p_value": "PValue", "fdr": "FDR"},
}
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def export(results: pd.DataFrame, path: str | PathLike[str], columns: str, *, overwrite: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".xlsx", ".parquet", *_SEPARATORS):
        raise InputError(
            f"Cannot tell the format of {Path(path).name}. End its name in .xlsx, .csv, .tsv or .parquet."
        )
    table = _renamed(results, columns)
    with replacing(path, overwrite=overwrite) as partial:
        if suffix == ".xlsx":
            _write_workbook(table, partial)
        elif suffix == ".parquet":
            write_parquet(table, partial)
        else:
            _write_text(table, partial, _SEPARATORS[suffix])


def formula_like(table: pd.DataFrame) -> list[str]:
    """The column names and text cells that a spreadsheet would evaluate if it read them from a CSV file."""
    texts = [table.columns, *(table[name].unique() for name in _text_columns(table))]
    return [
        text
        for text in dict.fromkeys(text for each in texts for text in each)
        if isinstance(text, str) and text.lstrip().startswith(("=", "+", "-", "@"))
    ]


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [str(name) for name, column in table.items() if column.dtype.kind not in "biuf"]


def _renamed(results: pd.DataFrame, columns: str) -> pd.DataFrame:
    if columns not in _NAMES:
        raise unknown("value of columns", columns, _NAMES)
    if columns == "countzoo":
        return results
    if "log2_fc" not in results:
        raise InputError(f"This model has no fold changes, so {columns!r} has no names for its columns.")
    names = dict(_NAMES[columns])
    if not has_values(results, "p_value"):
        del names["fdr"]  # A posterior's error rate is not an adjusted p-value.
    empty = [name for name in EFFECT_COLUMNS if not has_values(results, name)]
    return results.drop(columns=empty).rename(columns=names)


def _write_text(table: pd.DataFrame, path: Path, separator: str) -> None:
    if guarded := {text: f"'{text}" for text in formula_like(table)}:
        warn(
            f"A spreadsheet would take {listed(guarded, 3)} for a formula, so the export puts an apostrophe "
            "before it. An .xlsx export keeps such names as they are."
        )
        texts = {name: table[name].map(lambda text: guarded.get(text, text)) for name in _text_columns(table)}
        table = pd.DataFrame(dict(table.items()) | texts).rename(columns=guarded)
    # Quotes keep a name in one cell where the spreadsheet also splits at semicolons.
    table.to_csv(path, sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"A sheet cannot hold {len(table):,} x {table.shape[1]:,} cells. Export to .csv.")
    for texts in (table.columns, *(table[name].unique() for name in _text_columns(table))):
        if illegal := [text for text in map(str, texts) if ILLEGAL_CHARACTERS_RE.search(text)]:
            raise InputError(
                f"A sheet cannot hold the control characters in {listed(illegal)}. Export to .csv."
            )

    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("results")
    sheet.freeze_panes = "B2"

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else cell(str(value))
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, value)
        # The type keeps it text on opening, and the format when the cell is edited.
        text.data_type, text.number_format = "s", "@"
        return text

    sheet.append([cell(name) for name in table.columns])
    for row in table.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    workbook.save(path)
