"""A file for each sample, as HTSeq, STAR, featureCounts, Salmon and kallisto write them."""

import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.ids import as_ids, match_ids, require_ids
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.errors import InputError, listed, reading, unknown, warn
from countzoo.readers.count_table import STAR_ROWS, as_data, first_count_column, is_summary
from countzoo.readers.file_names import sample_names
from countzoo.readers.notation import MISSING_WORDS, is_number
from countzoo.readers.tables import TableSource, read_rows
from countzoo.readers.transcripts import sum_to_genes

Strand = Literal["unstranded", "forward", "reverse"]
"""STAR's columns, in order."""

_STAR, _ESTIMATES, _COUNTS = "STAR counts", "estimated counts", "plain counts"
_TOOL_FILES = (r"(.*[._-])?(quant\.sf|abundance\.tsv)(\.gz)?", r".*ReadsPerGene\.out\.tab(\.gz)?")
_TEXT_FILE = r"(?!readme|md5sum).*\.(txt|tsv|csv|tab|counts?|htseq|out|sf)(\.gz)?"
_ID_HEADING = re.compile(r"(gene|feature|transcript)[_. ]?(id|name)?")
_ESTIMATE_COLUMNS = (["numreads", "tpm", "effectivelength"], ["est_counts", "tpm", "eff_length"])


class _Sample(NamedTuple):
    kind: str
    ids: pd.Index
    values: np.ndarray
    """Features x the columns of its kind."""


def find_sample_files(folder: Path, sheets: Collection[Path] = ()) -> list[Path]:
    """Salmon's, kallisto's or STAR's, here or one folder down; or else the text files that are no sheet."""
    with reading(folder):
        here = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]
        below = [path for inner in here if inner.is_dir() for path in sorted(inner.glob("[!.]*"))]
    found = [path for path in here + below if re.fullmatch("|".join(_TOOL_FILES), path.name)]
    others = {sheet.resolve() for sheet in sheets}
    return found or [
        path for path in here if re.fullmatch(_TEXT_FILE, path.name, re.I) and path.resolve() not in others
    ]


def read_sample_files(
    paths: Sequence[Path],
    name: str,
    known: pd.Index | None,
    strand: Strand | None,
    transcripts: TableSource | None,
) -> AnnData:
    ids = sample_names([str(path.absolute()) for path in paths], known)
    require_ids(ids, "sample", name)
    first = _read_sample(paths[0])
    require_used(strand=None if first.kind == _STAR else strand)
    require_used(transcripts=None if first.kind == _ESTIMATES else transcripts)
    values = np.empty((*first.values.shape, len(paths)))
    for at, path in enumerate(paths):
        sample = _read_sample(path) if at else first
        if sample.kind != first.kind:
            raise InputError(
                f"{paths[0]} holds {first.kind}, but {path} holds {sample.kind}. List the files of one kind."
            )
        same = sample.ids.equals(first.ids)
        rows = slice(None) if same else match_ids(first.ids, sample.ids, "feature", str(paths[0]), str(path))
        values[..., at] = sample.values[rows]

    if first.kind == _ESTIMATES:
        features, counts, lengths = sum_to_genes(first.ids, values, transcripts, name)
        data = as_data(pd.DataFrame(np.rint(counts), features, ids), name)
        data.layers[LENGTH_LAYER] = lengths.T
        return data
    column = _strand_column(values.sum(axis=0), strand, ids, name) if first.kind == _STAR else 0
    return as_data(pd.DataFrame(values[:, column], first.ids, ids), name)


def require_used(**options: object) -> None:
    """Refuse the options that are given, since the counts are not of the kind that they are for."""
    owners = {"strand": "STAR's ReadsPerGene.out.tab files", "transcripts": "Salmon's or kallisto's files"}
    for key, value in options.items():
        if value is not None:
            raise InputError(f"`{key}` is only for {owners[key]}, and the counts are not those. Remove it.")


def _read_sample(path: Path) -> _Sample:
    rows = read_rows(path)
    if not any(row[-1] for row in rows):  # Every line ends in a delimiter.
        rows = [row[:-1] for row in rows]
    header = [cell.casefold() for cell in rows[0]] if rows else []
    estimates = [names for names in _ESTIMATE_COLUMNS if set(names) <= set(header)]
    if estimates:
        kind, rows, columns = _ESTIMATES, rows[1:], [header.index(name) for name in estimates[0]]
    elif len(header) == 4 and rows[0][0] in STAR_ROWS:
        kind, columns = _STAR, [1, 2, 3]
    else:
        kind, columns = _COUNTS, [len(header) - 1]
        rows = rows[1:] if rows and _is_header(rows[0]) else rows
        middle = range(first_count_column(header), len(header) - 1)
        if len(header) < 2 or any(
            all(is_number("".join(r[at : at + 1])) for r in rows[:50]) for at in middle
        ):
            rows = []
    ids = as_ids(row[0] for row in rows)
    genes = ~is_summary(ids)
    ids, rows = ids[genes], list(itertools.compress(rows, genes))
    if not rows:
        raise InputError(
            f"{path} is not one sample's counts: a row for each gene, with its id first and one count last. "
            "Move it out of the folder, or list the files. A table of several samples is given by itself."
        )
    values = _values(rows, columns, len(header), path)
    require_ids(ids, "feature", str(path))
    return _Sample(kind, ids, values)


def _is_header(row: list[str]) -> bool:
    """A sample may be named by a number. htseq-count --with-header leaves the first cell empty."""
    if not row[0] or _ID_HEADING.fullmatch(row[0].casefold()):
        return True
    return not (is_number(row[-1]) or row[-1] in {"", *MISSING_WORDS})


def _values(rows: list[list[str]], columns: list[int], width: int, path: Path) -> np.ndarray:
    def parsed(part: list[list[str]]) -> np.ndarray | None:
        try:
            values = np.array([[row[at] for at in columns] for row in part], dtype=float)
        except (ValueError, IndexError):
            return None
        sound = (np.isfinite(values) & (values >= 0)).all()
        return values if sound and all(len(row) == width for row in part) else None

    if (values := parsed(rows)) is None:
        row = next(row for row in rows if parsed([row]) is None)
        raise InputError(
            f"In {path}, the row {listed(row)} should have {width} fields, with plain numbers that are not "
            "negative. If the file is cut short, copy it again; if it has no reads or is no sample, move it "
            "out of the folder or list the files."
        )
    return values


def _strand_column(totals: np.ndarray, strand: str | None, samples: pd.Index, name: str) -> int:
    """`totals` are the reads in genes, as STAR's three columns x samples."""
    choices = get_args(Strand)
    _, forward, reverse = totals
    share = forward / np.maximum(forward + reverse, 1)
    looks = np.select([share > 0.8, share < 0.2], choices[1:], choices[0])
    if strand is None:
        verdict = f"suggests {listed(set(looks))}" if len(set(looks)) == 1 else "suggests mixed protocols"
        raise InputError(
            f"STAR counts each gene in three ways. Set `strand` to the libraries' protocol: "
            f"{listed(choices)}. In {name}, {share.min():.0%} to {share.max():.0%} of a sample's reads are "
            f"forward, which {verdict}."
        )
    if strand not in choices:
        raise unknown("strand", strand, choices)
    if strand != "unstranded" and (odd := looks != strand).any():
        warn(
            f"`strand` is {strand!r}, but the samples {listed(samples[odd])} of {name} look "
            f"{listed(sorted(set(looks[odd])))}, so many of their reads are left out. Check the protocol."
        )
    return choices.index(strand)
