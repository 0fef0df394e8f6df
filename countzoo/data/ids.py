"""Ids of samples and features: always text, unique, and matched by name."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listed

# What a spreadsheet makes of the genes SEPT2, MARCH1, DEC1 and OCT4, in the formats of several countries.
_MONTH = r"(?:jan|feb|mar|mrz|mär|apr|sept?|oct|okt|nov|dec|dez)\.?"
_DATE = re.compile(
    rf"\d\d?(?:[-/]|\. ?){_MONTH}(?:-\d{{2,4}})?|{_MONTH}[- ]\d\d|\d\d?([/.])\d\d?\1\d{{4}}"
    r"|\d{4}-\d\d-\d\d(?: 00:00:00)?",
    re.IGNORECASE,
)

PROBE_COLUMNS = ("target", "negative", "module")
"""Of a feature sheet: what identifies a GeoMx probe beside its id."""


def as_ids(labels: Iterable[object]) -> pd.Index:
    """Labels as trimmed text. A missing one becomes "", which `require_ids` refuses."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), dtype=object)
    if isinstance(index, pd.MultiIndex):
        raise InputError("A table has several levels of labels (a MultiIndex). Keep one level, with the ids.")
    text = [
        "" if gap else str(label).strip() for label, gap in zip(index.tolist(), index.isna(), strict=True)
    ]
    return pd.Index(text, dtype=object, name=index.name)


def has_row_numbers(frame: pd.DataFrame) -> bool:
    """Whether the index is what pandas gives a table that has none, possibly after sorting or filtering."""
    return frame.index.name is None and frame.index.dtype.kind in "iu"


def same_but_for_case(name: str, columns: Iterable[object]) -> str | None:
    """The one column with this name in any case of its letters."""
    found = [str(column) for column in columns if str(column).casefold() == name.casefold()]
    return found[0] if len(found) == 1 else None


def spelt_as(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """With the columns that have one of these names, in any case, renamed to it."""
    return table.rename(columns={found: name for name in names if (found := same_but_for_case(name, table))})


def converted_dates(ids: pd.Index) -> str:
    """What to say of gene names that have become dates, if any have."""
    dates = [name for name in ids.tolist() if not name.isalnum() and _DATE.fullmatch(name)]
    if not dates:
        return ""
    return (
        f"The ids {listed(dict.fromkeys(dates), 4)} look like gene names that a spreadsheet has turned into "
        "dates, as it does with SEPT2 and MARCH1. That cannot be undone: use the file as it was before, or "
        "import the ids as text."
    )


def likeness(name: str) -> str:
    """Equal for ids that differ by case, punctuation, leading zeros, or the X that R puts before a digit."""
    name = re.sub(r"^x(?![a-z])", "", unicodedata.normalize("NFC", name).casefold())
    return ".".join(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", name))


def require_ids(ids: pd.Index, kind: str, source: str) -> None:
    """Refuse blank and repeated ids."""
    if len(blank := np.flatnonzero(ids == "")):
        raise InputError(f"In {source}, {kind} number {blank[0] + 1} has no name. Name it, or remove it.")
    if ids.has_duplicates:
        repeated = as_ids(ids[ids.duplicated()].unique())
        dates = converted_dates(repeated) if kind == "feature" else ""
        raise InputError(
            f"Duplicate {kind} names in {source}: {listed(repeated)}. "
            + (dates or f"Give each {kind} a name of its own.")
        )


def match_ids(
    wanted: pd.Index, offered: pd.Index, kind: str, wanted_in: str, offered_in: str, *, extra_ok: bool = False
) -> np.ndarray:
    """The position in `offered` of each wanted id."""
    require_ids(offered, kind, offered_in)
    positions = offered.get_indexer(wanted)
    absent, extra = wanted[positions < 0], offered.difference(wanted, sort=False)
    problems = []
    if len(absent):
        problems.append(f"In {wanted_in} but not in {offered_in}: {listed(absent)}.")
    if len(extra) and not extra_ok:
        problems.append(f"In {offered_in} but not in {wanted_in}: {listed(extra)}.")
    if problems:
        hint = _near_match(absent, extra) or "Correct the ids, or remove those that do not belong."
        raise InputError(f"The {kind} ids do not match. {' '.join(problems)} {hint}")
    return positions


def _near_match(absent: pd.Index, extra: pd.Index) -> str:
    alike = {likeness(name): name for name in extra}
    for name in absent[:2000]:
        if (other := alike.get(likeness(name))) is not None:
            by_r = _as_r_name(name) == other or _as_r_name(other) == name
            cause = " R changes column names so, unless it reads them with check.names = FALSE." * by_r
            return f"Is {other!r} meant to be {name!r}?{cause}"
    by_case = {name.casefold(): name for name in extra[:2000]}  # difflib is too slow for every barcode
    for name in absent[:5]:
        if nearest := difflib.get_close_matches(name.casefold(), by_case, n=1):
            return f"Is {by_case[nearest[0]]!r} meant to be {name!r}?"
    return ""


def _as_r_name(name: str) -> str:
    return "X" * (not re.match(r"[^\W\d_]|\.(?!\d)", name)) + re.sub(r"[^\w.]", ".", name)
