"""Ids of samples and features: always text, unique, and matched by name."""

import difflib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listed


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


def require_ids(ids: pd.Index, kind: str, source: str) -> None:
    """Refuse blank and repeated ids."""
    if len(blank := np.flatnonzero(ids == "")):
        raise InputError(f"In {source}, {kind} number {blank[0] + 1} has no name. Name it, or remove it.")
    if ids.has_duplicates:
        raise InputError(
            f"Duplicate {kind} names in {source}: {listed(ids[ids.duplicated()].unique())}. "
            f"Give each {kind} a name of its own."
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
    by_case = {name.casefold(): name for name in extra[:2000]}  # difflib is too slow for every barcode
    for name in absent[:5]:
        if nearest := difflib.get_close_matches(name.casefold(), by_case, n=1):
            return f"Is {by_case[nearest[0]]!r} meant to be {name!r}?"
    return ""
