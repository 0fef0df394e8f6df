"""Checks that an AnnData holds counts, and access to its counts and sample columns."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.blocks import Block, blocks, stored_matrix
from countzoo.data.ids import require_ids, same_but_for_case
from countzoo.data.sparse_rows import Counts, SparseRows
from countzoo.errors import InputError, listed, unknown

LEFT_OUT_COLUMNS = "countzoo_left_out"
"""The key in a sample sheet's `attrs` under which each column that it has lost says why."""

_LARGEST_COUNT = 2.0**53  # beyond it, float64 skips whole numbers
_MOST_DENSE_VALUES = 10**9
_RAW_COUNTS = "The models need raw counts, not normalised or transformed values (in an AnnData, see `layer`)."
_REMEDIES = {
    "missing": "Fill it in (0 if there were no reads), or remove the gene.",
    "infinite": _RAW_COUNTS,
    "not a whole number": f"{_RAW_COUNTS} Round estimated counts.",
    "negative": _RAW_COUNTS,
    "too large for a count": _RAW_COUNTS,
}
"""By fault. Of several, the first here is reported."""


def check_counts(data: AnnData, source: str = "the data", *, any_numbers: bool = False) -> None:
    """Refuse anything but counts, or else finite numbers, with unique ids."""
    for _ in checked_blocks(data, source, any_numbers=any_numbers):
        pass


def check_layout(data: AnnData, source: str = "the data") -> None:
    """The part of `check_counts` that reads no value."""
    matrix = stored_matrix(data)[0]
    if matrix is None:
        raise no_matrix(source, data.layers)
    if 0 in data.shape:
        raise InputError(f"There are {data.n_obs} samples and {data.n_vars} features in {source}.")
    require_ids(data.obs_names, "sample", source)
    require_ids(data.var_names, "feature", source)
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"The values in {source} are of type {matrix.dtype}, not numbers. {_RAW_COUNTS}")


def no_matrix(source: str, layers: Iterable[str]) -> InputError:
    named = listed(filter(None, layers))  # From AnnData 0.13 on, X is the layer None.
    return InputError(f"There is no count matrix X in {source}. Choose a layer: {named or 'none'}.")


def checked_blocks(
    data: AnnData, source: str = "the data", *, any_numbers: bool | np.ndarray = False
) -> Iterator[Block]:
    """The blocks, checked in passing. A fault is raised at the end, so that its message covers them all.

    `any_numbers` may have a flag for each feature.
    """
    check_layout(data, source)
    examples: dict[str, list[tuple[int, int, str]]] = {}
    totals = dict.fromkeys(_REMEDIES, 0)
    for block in blocks(data, source):
        for fault, bad in _faults(block, any_numbers):
            if bad.any():
                samples, features, values = block.where(bad)
                first = (samples.astype(np.int64) * data.n_vars + features).argmin()
                examples.setdefault(fault, []).append((samples[first], features[first], f"{values[first]}"))
                totals[fault] += len(values)
        if not examples:
            yield block
    for fault, remedy in _REMEDIES.items():
        if fault in examples:
            sample, gene, value = min(examples[fault])
            others = f" So are {totals[fault] - 1:,} more." if totals[fault] > 1 else ""
            raise InputError(
                f"In {source}, the value for gene {data.var_names[gene]!r} in sample "
                f"{data.obs_names[sample]!r} is {fault} ({value}).{others} {remedy}"
            )


def _faults(block: Block, any_numbers: bool | np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    values = block.values
    if values.dtype.kind == "f":
        yield "missing", np.isnan(values)
        yield "infinite", np.isinf(values)
    if isinstance(any_numbers, np.ndarray):
        values = np.where(any_numbers[block.features], 0, values)
    elif any_numbers:
        return
    if values.dtype.kind == "f":
        yield "not a whole number", values != np.floor(values)
    yield "negative", values < 0
    yield "too large for a count", values > np.float64(_LARGEST_COUNT)


def dense_counts(data: AnnData) -> np.ndarray:
    """The checked counts as a new float64 array of features x samples."""
    return np.ascontiguousarray(summed_counts(data, np.arange(data.n_obs)).T)


def sparse_counts(data: AnnData) -> SparseRows:
    """The checked counts, as features x samples."""
    return SparseRows.by_feature(lambda: checked_blocks(data), *data.shape)


def summed_counts(
    data: AnnData, group: np.ndarray, source: str = "the data", *, any_numbers: bool = False
) -> np.ndarray:
    """Groups x features: the checked counts summed by each sample's `group`, a number from 0.

    In float64, which is exact for every count and, unlike the matrix's own type, cannot wrap around.
    """
    groups = int(group.max(initial=-1)) + 1
    if groups * data.n_vars > _MOST_DENSE_VALUES:
        raise InputError(
            f"A table of {groups:,} samples and {data.n_vars:,} features is too large to fit: the limit is "
            f"{_MOST_DENSE_VALUES:,} values. Sum the cells into fewer samples, with `pseudobulk`."
        )
    sums, row_start = np.zeros(groups * data.n_vars), group.astype(np.intp) * data.n_vars
    for block in checked_blocks(data, source, any_numbers=any_numbers):
        np.add.at(sums, row_start[block.samples] + block.features.astype(np.intp), block.values.astype(float))
    return sums.reshape(groups, data.n_vars)


def require_reads(counts: Counts, sample_ids: Sequence[str] | pd.Index) -> None:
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
    elif (written := same_but_for_case(name, samples.columns)) and name not in _left_out(samples):
        column = samples[written].rename(name)
    else:
        raise unknown_column(samples, name)
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The sample sheet has several columns named {name!r}. Keep one.")
    missing = column.isna() | (column.dtype.kind == "O" and column.isin([""]))
    if missing.any():
        raise InputError(
            f"The column {name!r} has missing values for the samples {listed(samples.index[missing])}. "
            "Fill them in, or remove those samples."
        )
    return column


def unknown_column(
    samples: pd.DataFrame, name: object, kind: str = "sample column", also: Iterable[str] = ()
) -> InputError:
    """The error for a name that is neither a sample column nor one of `also`."""
    reasons = _left_out(samples)
    if reason := reasons.get(str(name)) or reasons.get(same_but_for_case(str(name), reasons) or ""):
        return InputError(reason)
    return unknown(kind, name, [*also, *samples.columns])


def _left_out(samples: pd.DataFrame) -> dict[str, str]:
    return samples.attrs.get(LEFT_OUT_COLUMNS, {})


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
