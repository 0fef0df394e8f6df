"""Delimited text as rows of cells, with the delimiter found from the content."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from countzoo.errors import InputError, listed
from countzoo.readers.text import read_text

Records = Iterator[tuple[int, list[str]]]
"""The rows that are not blank, each after its line number."""

LINES_INSPECTED = 50
_DELIMITERS = "\t,;|"
_QUOTED = re.compile(r'(?<![^\n\t,;| ])"(?:[^"]|"")*+"')


def read_records(path: Path, heading: str | None = None) -> tuple[Records, str]:
    """And the delimiter. If a cell is `heading`, what stands above its row is left out."""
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
    delimiter = _delimiter(lines, path)
    return _records(lines, delimiter, path), delimiter


def _records(lines: list[str], delimiter: str, path: Path) -> Records:
    # Strict reading finds a stray quote, but would also refuse a space after a closing one.
    padded = re.compile(rf'" +(?=[{re.escape(delimiter)}\n]|$)')
    tidy = (padded.sub('"', line) if '" ' in line and '""' not in line else line for line in lines)
    source = lines if delimiter == " " else tidy
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    start, limit = 1, csv.field_size_limit()
    # featureCounts lists a gene's every exon in one cell.
    csv.field_size_limit(max(limit, *map(len, lines)))
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {start} of {path}: {error}. Check its quotation marks.") from None


def _delimiter(lines: list[str], path: Path) -> str:
    """The one that splits most lines alike, as titles and cells may hold the others."""
    filled = (line for line in lines if line.strip(' \t\n,;"'))
    first = _QUOTED.sub("x", "".join(itertools.islice(filled, LINES_INSPECTED))).rstrip("\n").split("\n")
    if first == [""]:
        raise InputError(f"{path} is empty.")
    first = [line for line in first if not line.startswith("#")] or first
    scores = {}
    for delimiter in _DELIMITERS:
        counts = [count for line in first if (count := line.count(delimiter))]
        if 2 * len(counts) >= len(first) or delimiter in first[-1]:
            usual = max(Counter(counts).items(), key=lambda pair: pair[::-1])[0]
            scores[delimiter] = counts.count(usual) + counts.count(usual - 1)  # R's header is one short.
    if "\t" in scores:
        return "\t"
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"Cannot tell which of {listed(best)} separates the columns of {path}. Use tabs.")
    if best:
        return best[0]
    return " " if all(" " in line.strip() for line in first[1:] or first) else "\t"
