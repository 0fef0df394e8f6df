"""A table of counts: which way round it is, and which of its rows and columns are not counts."""

import itertools
import re
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.ids import converted_dates, likeness
from countzoo.errors import InputError, inform, listed, warn
from countzoo.readers.file_names import ALIGNMENT, sample_names
from countzoo.readers.notation import MISSING_WORDS, is_number
from countzoo.readers.numbers import read_annotated_numbers
from countzoo.readers.sheets import Sheet, typed_sheet
from countzoo.readers.tables import TableSource, has_cells

# Tallies of unassigned reads that HTSeq (with "__" in front since 0.6) and STAR put among the genes.
_HTSEQ_ROWS = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
STAR_ROWS = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")
_TOOL_ROWS = (*_HTSEQ_ROWS, *(f"__{name}" for name in _HTSEQ_ROWS), *STAR_ROWS)
_TOTALS = ("total", "totals", "sum", "grand total")
_FEATURE_COUNTS = ["chr", "start", "end", "strand", "length"]
_ATTRIBUTE = re.compile(r"\w+")
_QUANTIFIED = ({"numreads", "tpm"}, {"est_counts", "tpm"}, {"expected_count", "tpm"})
# Headings that are no sample's, though some stand over whole numbers.
_ANNOTATION = re.compile(
    r"chr(om(osome)?)?|start|end|stop|strand|total|sum|width|(gene|effective|transcript)?[_. ]?length"
    r"|(gene|entrez|entrezgene|ensembl|transcript)[_. ]?(id)?(\(s\))?|id|description"
    r"|(external[_. ])?(gene|hgnc|mgi)?[_. ]?(name|symbol|type|biotype)",
    re.IGNORECASE,
)


def read_count_table(source: TableSource, name: str, sheet: Sheet | None) -> AnnData:
    known = None if sheet is None else sheet.ids
    table, annotation = read_annotated_numbers(source, name, partial(_annotation, name=name, known=known))
    table.columns = _sample_ids(table.columns, known)
    notes = typed_sheet(annotation)
    if sheet is not None and _has_samples_in_rows(table, sheet.ids):
        # Only its name tells a column of batch numbers from a gene.
        repeated = table.columns[table.columns.str.casefold().isin(sheet.table.columns.str.casefold())]
        table = table.drop(columns=repeated).T
        warn(
            f"The sample ids label the rows of {name}, so its {len(table):,} numeric columns "
            f"({listed(table.index, 3)}) are taken as features."
        )
        table = _without_summary_rows(table, name)
        return as_data(table, name, obs=notes)
    if (known is None or not table.columns.isin(known).any()) and has_cells(source):
        _question_header(table, name)
    table = _without_summary_rows(table, name)
    return as_data(table, name, var=notes.loc[table.index])


def as_data(
    table: pd.DataFrame, name: str, obs: pd.DataFrame | None = None, var: pd.DataFrame | None = None
) -> AnnData:
    """From features x samples."""
    if dates := converted_dates(table.index):
        warn(f"{name}: {dates}")
    return AnnData(
        np.array(table.to_numpy().T, order="C"),
        obs=pd.DataFrame(index=table.columns) if obs is None else obs,
        var=pd.DataFrame(index=table.index) if var is None else var,
    )


def first_count_column(header: list[str]) -> int:
    """featureCounts puts five columns after the ids, and then any `--extraAttributes`, numbers included."""
    if [column.casefold() for column in header[1:6]] != _FEATURE_COUNTS:
        return 1
    attributes = header[6:] if any(map(ALIGNMENT.fullmatch, header[6:])) else []
    return 6 + len(list(itertools.takewhile(_ATTRIBUTE.fullmatch, attributes)))


def _sample_ids(columns: pd.Index, known: pd.Index | None) -> pd.Index:
    return sample_names(list(columns), known) if all(map(ALIGNMENT.fullmatch, columns)) else columns


def _has_samples_in_rows(table: pd.DataFrame, known: pd.Index) -> bool:
    """Numbered samples may also be among numbered genes, so the rows must be samples and little else."""
    rows, columns = table.index.isin(known), table.columns.isin(known)
    return bool(rows.mean() > 0.5 and rows.sum() >= columns.sum() and not columns.all())


def _annotation(header: list[str], rows: list[list[str]], name: str, known: pd.Index | None) -> list[int]:
    folded = [column.casefold() for column in header]
    if any(columns <= set(folded) for columns in _QUANTIFIED):
        raise InputError(
            f"{name} holds the output for one sample, and its columns are not samples. Give the folder "
            "with every sample's file, or a list of them."
        )
    if folded[0] == "status" and rows and rows[0][0] == "Assigned":
        raise InputError(f"{name} is featureCounts' summary. Give the file of counts beside it.")
    listed_ids = set() if known is None else set(map(likeness, known))
    unlisted = [at for at in range(1, len(header)) if likeness(header[at]) not in listed_ids]
    first = first_count_column(header)
    chosen, others = [at for at in unlisted if at < first], [at for at in unlisted if at >= first]
    # Once the sheet is seen to name columns, it settles which are samples.
    settled = bool(chosen) or len(others) < len(header) - 1
    doubtful = []
    for at in others:
        cells = [cell for row in rows if (cell := row[at].strip()) and cell not in MISSING_WORDS]
        text = 2 * sum(map(is_number, cells)) < len(cells)
        headed = bool(_ANNOTATION.fullmatch(header[at]))
        if (headed and (text or settled)) or (text and (known is not None or chosen)):
            chosen.append(at)
        elif headed and known is None:
            doubtful.append(header[at])
    unnamed_ids = (
        header[0] and not _ANNOTATION.fullmatch(header[0]) and all(is_number(row[0]) for row in rows)
    )
    if known is None and chosen and unnamed_ids:
        raise InputError(
            f"The first column of {name}, {header[0]!r}, holds numbers, and {header[chosen[0]]!r} holds "
            "text. Put the ids first or, if those numbers are the ids, head them 'id'."
        )
    if doubtful:
        raise InputError(
            f"The columns {listed(doubtful)} of {name} look like annotation, not samples. Remove them, "
            "or give a sample sheet, which settles what the samples are."
        )
    return chosen


def is_summary(ids: pd.Index) -> np.ndarray:
    return ids.isin(_TOOL_ROWS) | ids.str.casefold().isin(_TOTALS)


def _without_summary_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    summary = is_summary(table.index)
    if not summary.any():
        return table
    inform(f"Left out the rows {listed(table.index[summary])} of {name}: they are summaries, not genes.")
    return table[~summary]


def _question_header(table: pd.DataFrame, name: str) -> None:
    if table.index.name and table.columns.str.fullmatch(r"0|[1-9]\d*").all():
        warn(
            f"The first line of {name} is taken as sample names, but all are numbers: "
            f"{listed(table.columns)}. If these are the counts of {table.index.name!r}, add a header."
        )
