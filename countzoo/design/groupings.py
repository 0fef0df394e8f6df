"""The columns of a sample sheet that put the samples into units, such as donors or slides."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from countzoo.design.codes import is_within, joint_codes

_MANY_ROWS = 20
"""So many rows for each combination of factors are cells of one sample, and not replicates."""
_FEW_DOSES = 6


def find_groupings(
    samples: pd.DataFrame, frame: pd.DataFrame, codes: Mapping[str, np.ndarray], terms: list[list[str]]
) -> dict[str, np.ndarray]:
    """Each sample's unit by number. `frame` has the design's columns, and `codes` its factors' levels."""
    crossed = joint_codes([codes[name] for name in codes if [name] in terms], len(samples))
    own = [pd.factorize(frame[name])[0] for name in frame]
    found: dict[str, np.ndarray] = {}
    for name, column in samples.items():
        if name in frame or (units := _units(column)) is None:
            continue
        count = units.max() + 1
        # Such a column only names the design's own groups again.
        if is_within(crossed, units) and len(units) < _MANY_ROWS * count:
            continue
        if count > _FEW_DOSES or not any(is_within(each, units) and is_within(units, each) for each in own):
            found[str(name)] = units
    for term in terms:
        # Patients who are numbered anew in each group, and measured under several conditions.
        if len(term) == 2 and set(term) <= set(codes) and len(inner := nested_in(term, terms)) == 1:
            units = joint_codes([codes[name] for name in term], len(samples))
            repeated = any(not is_within(units, each) for each in codes.values())
            if repeated and codes[inner[0]].max() > 1:
                found[":".join(term)] = units
    return found


def nested_in(term: list[str], terms: list[list[str]]) -> list[str]:
    """Its variables that have no term of their own."""
    return [name for name in term if [name] not in terms]


def _units(column: pd.Series) -> np.ndarray | None:
    if column.dtype.kind == "f" and (column % 1 != 0).any():
        return None
    try:
        units = pd.factorize(column)[0].astype(np.int32)
    except TypeError:  # It holds lists or the like.
        return None
    if (units < 0).any() or units.max() < 3:
        return None
    # Whole-number measurements, such as ages, share a value here and there by chance.
    shared = (np.bincount(units)[units] > 1).mean()
    return units if shared >= (0.95 if column.dtype.kind in "iuf" else 0.6) else None
