"""Checks that an AnnData holds counts, and access to its counts and sample columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.data.ids import require_ids
from countzoo.errors import InputError, listed, unknown

if TYPE_CHECKING:
    from anndata import AnnData

_LARGEST_COUNT = 2.0**53  # beyond it, float64 skips whole numbers
_RAW_COUNTS = "The models need raw counts, not normalised or transformed values (in an AnnData, see `layer`)."


def check_counts(data: "AnnData", source: str = "the data", *, any_numbers: bool = False) -> None:
    """Refuse anything but counts, or else finite numbers, with unique ids. Sparse counts stay sparse."""
    matrix = data.X
    if matrix is None:
        raise InputError(
            f"There is no count matrix X in {source}. Choose a layer: {listed(data.layers) or 'none'}."
        )
    if 0 in data.shape:
        raise InputError(f"There are {data.n_obs} samples and {data.n_vars} features in {source}.")
    if data.isbacked:
        raise InputError(f"The counts of {source} are on disk. Load them with `.to_memory()`.")
    require_ids(data.obs_names, "sample", source)
    require_ids(data.var_names, "feature", source)
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"The values in {source} are of type {matrix.dtype}, not numbers. {_RAW_COUNTS}")

    sparse = hasattr(matrix, "tocoo")
    values = matrix.data if sparse else np.asarray(matrix)

    def refuse(bad: np.ndarray, fault: str, remedy: str) -> None:
        if not bad.any():
            return
        first = int(bad.argmax())
        sample, gene = (
            (axis[first] for axis in matrix.tocoo().coords) if sparse else np.unravel_index(first, bad.shape)
        )
        others = f" So are {bad.sum() - 1:,} more." if bad.sum() > 1 else ""
        raise InputError(
            f"In {source}, the value for gene {data.var_names[gene]!r} in sample {data.obs_names[sample]!r} "
            f"is {fault} ({values.flat[first]}).{others} {remedy}"
        )

    if values.dtype.kind == "f":
        refuse(np.isnan(values), "missing", "Fill it in (0 if there were no reads), or remove the gene.")
        refuse(np.isinf(values), "infinite", _RAW_COUNTS)
    if any_numbers:
        return
    if values.dtype.kind == "f":
        refuse(values != np.floor(values), "not a whole number", f"{_RAW_COUNTS} Round estimated counts.")
    refuse(values < 0, "negative", _RAW_COUNTS)
    refuse(values > np.float64(_LARGEST_COUNT), "too large for a count", _RAW_COUNTS)


def dense_counts(data: "AnnData") -> np.ndarray:
    """The checked counts as a new float64 array of features x samples."""
    check_counts(data)
    matrix = data.X.toarray() if hasattr(data.X, "toarray") else data.X
    return np.array(matrix.T, dtype=np.float64, order="C")


def require_reads(counts: np.ndarray, sample_ids: Sequence[str] | pd.Index) -> None:
    """Refuse samples (columns of features x samples) that have no reads."""
    if len(empty := np.flatnonzero(counts.sum(axis=0) == 0)):
        raise InputError(
            f"No reads in sample {listed(np.asarray(sample_ids)[empty])}, among the {counts.shape[0]:,} "
            "features used. Remove such samples from the counts and the sample sheet."
        )


def sample_column(samples: pd.DataFrame, name: str) -> pd.Series:
    """A column of the sample sheet (or its ids, by their heading) that has a value for every sample."""
    if name in samples.columns:
        column = samples[name]
    elif name == samples.index.name:
        column = samples.index.to_series()
    else:
        raise unknown("sample column", name, samples.columns)
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The sample sheet has several columns named {name!r}. Keep one.")
    missing = column.isna() | (column.dtype.kind == "O" and column.isin([""]))
    if missing.any():
        raise InputError(
            f"The column {name!r} has missing values for the samples {listed(samples.index[missing])}. "
            "Fill them in, or remove those samples."
        )
    return column


def positive_column(samples: pd.DataFrame, name: str) -> np.ndarray:
    """A sample column of sizes, as floats."""
    return numeric_column(samples, name, positive=True)


def numeric_column(samples: pd.DataFrame, name: str, *, positive: bool = False) -> np.ndarray:
    column = sample_column(samples, name)
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float)
    bad = ~np.isfinite(values) | (positive & (values <= 0)) | (column.dtype.kind == "b")
    if bad.any():
        raise InputError(
            f"The column {name!r} must hold {'positive ' * positive}numbers, but has "
            f"{listed(column[bad].unique(), 3)} for the samples {listed(samples.index[bad])}. "
            "Correct the values, or remove those samples."
        )
    return values
