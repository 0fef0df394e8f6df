"""Delimited text as people and spreadsheets save it. What is ambiguous gets a message, never a guess."""

import codecs
import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from countzoo.data.ids import as_ids, has_row_numbers, require_ids
from countzoo.data.workbook import read_workbook
from countzoo.errors import InputError, listed, reading

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame

# How R, pandas and spreadsheets write a missing number.
MISSING_WORDS = frozenset({"NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null"})

_DELIMITERS = "\t,;|"
_LINES_INSPECTED = 50
_MARKED_ENCODINGS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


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


def read_table(source: TableSource, heading: str | None = None) -> pd.DataFrame:
    """Every column of a table as trimmed text, the first included. An empty cell is "".

    A DataFrame's index becomes the first column, unless it only numbers the rows. If a file has a
    cell that is `heading`, what stands above its row is a preamble.
    """
    if not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() == ".xlsx":
        header, *cells = read_workbook(Path(source), heading)
        require_ids(as_ids([header[0] or "(ids)", *header[1:]]), "column", str(source))
        return pd.DataFrame(cells, columns=header, dtype=object)
    if not isinstance(source, pd.DataFrame):
        header, rows = _header_and_rows(Path(source), heading)
        return pd.DataFrame([[cell.strip() for cell in row] for row in rows], columns=header, dtype=object)
    frame = source if has_row_numbers(source) else source.reset_index(allow_duplicates=True)
    require_ids(as_ids(frame.columns), "column", "the table")
    text = frame.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    return text.set_axis(as_ids(frame.columns), axis=1).reset_index(drop=True)


def read_numbers(source: TableSource, name: str) -> pd.DataFrame:
    """A table of features x samples as floats, with text ids on both axes."""
    if isinstance(source, pd.DataFrame):
        frame = source
        if has_row_numbers(frame) and frame.shape[1] and frame.dtypes.iloc[0].kind == "O":
            frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
        features, samples = as_ids(frame.index), as_ids(frame.columns)
        values = [
            _numbers(row, gene, samples, name) for row, gene in zip(frame.to_numpy(), features, strict=True)
        ]
    else:
        header, rows = _header_and_rows(Path(source))
        samples, ids, values = as_ids(header[1:]), [], []
        for row in rows:  # converted one by one, so that a large table is never held as cells of text
            ids.append(row[0])
            values.append(_numbers(row[1:], row[0], samples, name))
            _refuse_thousands_points(row, name)
        features = as_ids(ids).rename(header[0] or None)
    if not len(features) or not len(samples):
        raise InputError(
            f"There are {len(features)} features and {len(samples)} samples in {name}. Expected a header, "
            "then a row per feature: its id, and a number for each sample."
        )
    require_ids(features, "feature", name)
    require_ids(samples, "sample", name)
    return pd.DataFrame(np.array(values), index=features, columns=samples)


def _numbers(cells: list[str] | np.ndarray, feature: str, samples: pd.Index, name: str) -> np.ndarray:
    try:
        return np.array(cells, dtype=float)
    except (ValueError, TypeError):
        sample, cell = next(pair for pair in zip(samples, cells, strict=True) if not _is_number(pair[1]))
    where = f"In {name}, the value for gene {feature!r} in sample {sample!r}"
    if str(cell).strip() in {"", "None", *MISSING_WORDS}:
        raise InputError(f"{where} is missing. Fill it in (0 if there were no reads), or remove the gene.")
    if re.fullmatch(r"[\d,.'\s]+", str(cell)):
        raise InputError(
            f"{where} is {cell!r}. Write numbers without thousands separators or decimal commas."
        )
    raise InputError(
        f"{where} is not a number: {cell!r}. Only the first column may hold text: move annotation columns "
        "(such as gene names, or featureCounts' Chr, Start, End, Strand and Length) to the features sheet."
    )


def _refuse_thousands_points(row: list[str], name: str) -> None:
    """Beside plain whole numbers, 25.000 may mean 25000, yet would pass for the count 25."""
    if ".000" not in "".join(row) or all("." in cell or float(cell) == 0 for cell in row[1:]):
        return
    for cell in row[1:]:
        if re.fullmatch(r"[1-9]\d{0,2}\.000", cell.strip()):
            raise InputError(
                f"In {name}, {cell!r} for gene {row[0]!r} is ambiguous. Write it without "
                "a thousands separator or decimals."
            )


def _is_number(cell: object) -> bool:
    try:
        float(cell)  # type: ignore[arg-type]
    except (ValueError, TypeError):
        return False
    return True


def read_text(path: Path) -> str:
    """The text of a file that may be gzipped, and is UTF-8 unless a byte-order mark says otherwise."""
    with reading(path):
        raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"Cannot unpack {path}: it is damaged or incomplete. Copy it again.") from None
    encoding = next((name for marks, name in _MARKED_ENCODINGS.items() if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw:
        raise InputError(
            f"{path} is not UTF-8 text; it may be a workbook or another binary file. Save it as 'CSV UTF-8'."
        )
    try:
        return unicodedata.normalize("NFC", raw.decode(encoding))  # an accent has two encodings
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text (see line {line}). Save it as 'CSV UTF-8'.") from None


def _header_and_rows(path: Path, heading: str | None = None) -> tuple[list[str], Iterator[list[str]]]:
    """Column names, and rows of exactly as many untrimmed cells."""
    lines = io.StringIO(read_text(path), newline=None).readlines()
    if heading:
        cells = (re.split(rf'\s*["{_DELIMITERS}]\s*', line.strip()) for line in lines)
        preamble = next((at for at, row in enumerate(cells) if heading in row), 0)
        lines[:preamble] = [""] * preamble
    for at, line in enumerate(lines):
        # Blanked rather than removed, to keep the line numbers. "#id<tab>..." is a header, not a comment.
        if re.fullmatch(r"sep=.|#[^\t,;]*|#+ [^\t]*|[\s,;]*", line.rstrip()):
            lines[at] = ""
        else:
            break
    records = _records(lines, _delimiter(lines, path), path)
    _, header = next(records)
    header = [name.strip() for name in header]
    first = list(itertools.islice(records, _LINES_INSPECTED))

    # R leaves out the name of the id column. A delimiter at the end of each row looks alike, but is empty.
    if all(len(row) == len(header) + 1 for _, row in first) and any(row[-1].strip() for _, row in first):
        header.insert(0, "")
    while not header[-1]:
        header.pop()
    require_ids(as_ids([header[0] or "(ids)", *header[1:]]), "column", str(path))

    def rows() -> Iterator[list[str]]:
        for number, row in itertools.chain(first, records):
            if len(row) < len(header) or "".join(row[len(header) :]).strip():
                raise InputError(
                    f"Line {number} of {path} (starting {row[0][:40]!r}) has {len(row)} fields, but the "
                    f"header ({listed(header, 3)}) has {len(header)}. The header must come first and name "
                    "every column; put quotes around cells that contain the delimiter."
                )
            yield row[: len(header)]

    return header, rows()


def _records(lines: list[str], delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Rows that are not blank, with their line numbers."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {start} of {path}: {error}. Check its quotation marks.") from None


def _delimiter(lines: list[str], path: Path) -> str:
    unquoted = (re.sub(r'"[^"]*"', "x", line) for line in lines if line.strip(' \t\n,;"'))
    first = list(itertools.islice(unquoted, _LINES_INSPECTED))
    if not first:
        raise InputError(f"{path} is empty.")
    # A header over a single column of values has no delimiter if R wrote it, so the next line may decide.
    for line in first[:2]:
        found = [delimiter for delimiter in _DELIMITERS if delimiter in line]
        if len(found) > 1 and "\t" not in found:
            found = [each for each in found if all(each in other for other in first)] or found
            if len(found) > 1:
                raise InputError(
                    f"Cannot tell which of {listed(found)} separates the columns of {path}. Use tabs."
                )
        if found:
            return found[0]
    return " " if all(" " in line.strip() for line in first[1:] or first) else "\t"
