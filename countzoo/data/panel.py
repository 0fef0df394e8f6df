"""What the feature sheet says of each probe: its target, its module, and whether it is a negative."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from countzoo.data.ids import as_ids
from countzoo.errors import InputError, listed

POOLED = "all"
"""The name of the one module that there is if modules are pooled or not given."""
_TRUE, _FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")


@dataclass(frozen=True)
class Panel:
    """Each array has an entry per probe."""

    probes: np.ndarray
    target: np.ndarray
    negative: np.ndarray
    module: np.ndarray


def read_panel(features: pd.DataFrame, *, pool_modules: bool) -> Panel:
    if absent := [name for name in ("target", "negative") if name not in features]:
        raise InputError(
            "A GeoMx model needs counts by probe, and a feature sheet with each probe's 'target' and whether "
            f"it is a 'negative' (true or false). The sheet lacks {listed(absent)}; its columns are: "
            f"{listed(features.columns) or 'none'}. Give it as `features`, or read DCC and PKC files."
        )
    negative = _flags(features["negative"])
    if negative.sum() < 2:
        raise InputError(
            f"The column 'negative' marks {negative.sum()} of the {len(negative):,} probes, and the "
            "background needs at least 2. Give the counts by probe, with a row for each negative and not "
            "their average."
        )
    if negative.all():
        raise InputError("The column 'negative' marks every probe, which leaves no target. Correct it.")
    target = _labels(features["target"], needed=~negative)
    if "module" in features and not pool_modules:
        module = _labels(features["module"], needed=np.ones_like(negative))
    else:
        module = np.full(len(negative), POOLED)
    return Panel(features.index.to_numpy(str), target, negative, module)


def _flags(column: pd.Series) -> np.ndarray:
    words = as_ids(pd.Index(column)).str.lower()
    if (odd := ~words.isin(_TRUE + _FALSE)).any():
        raise InputError(
            f"The feature column {column.name!r} must be true or false, but has "
            f"{listed(words[odd].unique(), 3)} for the probes {listed(column.index[odd])}. Correct them."
        )
    return words.isin(_TRUE)


def _labels(column: pd.Series, needed: np.ndarray) -> np.ndarray:
    labels = as_ids(pd.Index(column)).to_numpy(str)
    if (blank := needed & (labels == "")).any():
        raise InputError(
            f"The feature column {column.name!r} is empty for the probes {listed(column.index[blank])}. "
            "Fill it in, or remove those probes."
        )
    return labels
