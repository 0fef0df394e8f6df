"""Log effective library sizes, from a method or from the user's factors. Counts are features x samples."""

from collections.abc import Mapping
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import positive_column, require_reads, unknown_column
from countzoo.data.ids import as_ids, match_ids
from countzoo.data.lengths import effective_lengths
from countzoo.data.size_factors import median_of_ratios, tmm_factors
from countzoo.errors import InputError, inform, warn
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import TableSource, describe

Sizes: TypeAlias = str | Mapping[str, float] | PathLike[str] | pd.DataFrame

_METHODS = ("tmm", "median_of_ratios", "total")


def gene_offsets(spec: Sizes, counts: np.ndarray, data: AnnData, features: np.ndarray) -> np.ndarray:
    """`log_offsets` for the `counts` of the chosen features, with their effective lengths if there are any.

    Only a gene's change in length between samples matters. Sizes are found from the counts without it.
    """
    ids, lengths = data.var_names[features], effective_lengths(data, features)
    if lengths is None:
        return log_offsets(spec, counts, data.obs, ids)
    if isinstance(spec, pd.DataFrame | PathLike):
        warn("The genes' effective lengths are ignored, since a table of size factors is the whole size.")
        return log_offsets(spec, counts, data.obs, ids)
    inform(
        "The offsets include each gene's effective length in each sample. For 3' tag libraries, whose counts "
        "do not grow with length, read the counts with `length_offsets` set to false."
    )
    log_change = np.log(lengths) - np.log(lengths).mean(axis=1, keepdims=True)
    return log_change + log_offsets(spec, counts / np.exp(log_change), data.obs, ids)


def log_offsets(
    spec: Sizes,
    counts: np.ndarray,
    samples: pd.DataFrame,
    feature_ids: pd.Index,
) -> np.ndarray:
    """Log effective library sizes, of shape (samples,) or (features, samples).

    `spec` is a method, a sample column, a factor by sample id, or a table of factors by feature and
    sample. Given factors are the whole size: they are not multiplied by the totals. Each row is shifted
    to have the mean of the log totals, so that counts per million mean the same under every choice.
    """
    require_reads(counts, samples.index)
    totals = counts.sum(axis=0)
    if isinstance(spec, pd.DataFrame | PathLike):
        sizes = _from_table(spec, samples.index, feature_ids)
    elif isinstance(spec, Mapping | pd.Series):
        sizes = _from_mapping(spec, samples.index)
    elif spec in _METHODS and spec in samples.columns:
        raise InputError(f"{spec!r} is both a size factor method and a sample column. Rename the column.")
    elif spec == "tmm":
        sizes = totals * tmm_factors(counts, samples.index)
    elif spec == "median_of_ratios":
        sizes = median_of_ratios(counts)
    elif spec == "total":
        sizes = totals
    elif isinstance(spec, str) and spec in samples.columns:
        sizes = positive_column(samples, spec)
    else:
        raise unknown_column(samples, spec, "size factor method or sample column", _METHODS)
    logs, log_totals = np.log(sizes), np.log(totals)
    if not (isinstance(spec, str) and spec in _METHODS):
        _warn_if_without_depth(np.atleast_2d(logs).mean(axis=0), log_totals)
    return logs + (log_totals.mean() - logs.mean(axis=-1, keepdims=True))


def _warn_if_without_depth(logs: np.ndarray, log_totals: np.ndarray) -> None:
    """Equal factors are a choice; nearly equal ones beside unequal totals are mostly a slip."""
    if log_totals.std() > 0.15 and 1e-9 < logs.std() < log_totals.std() / 5:
        warn(
            f"The given size factors span {np.exp(np.ptp(logs)):.2f}-fold, and the samples' totals "
            f"{np.exp(np.ptp(log_totals)):.1f}-fold. A factor must be a sample's whole size: multiply "
            "edgeR's norm.factors by lib.size, and do not give logarithms."
        )


def _from_mapping(factors: Mapping[str, float] | pd.Series, sample_ids: pd.Index) -> np.ndarray:
    given = pd.DataFrame({"size_factors": pd.Series(factors)})
    rows = match_ids(as_ids(sample_ids), as_ids(given.index), "sample", "the counts", "the size factors")
    return positive_column(given.iloc[rows], "size_factors")


def _from_table(source: TableSource, sample_ids: pd.Index, feature_ids: pd.Index) -> np.ndarray:
    name = describe(source, "the size factors")
    table = read_numbers(source, name)
    columns = match_ids(as_ids(sample_ids), table.columns, "sample", "the counts", name)
    rows = match_ids(as_ids(feature_ids), table.index, "feature", "the counts", name, extra_ok=True)
    sizes = table.to_numpy()[np.ix_(rows, columns)]
    if len(bad := np.argwhere(~(np.isfinite(sizes) & (sizes > 0)))):
        gene, sample = bad[0]
        raise InputError(
            f"In {name}, the factor for gene {feature_ids[gene]!r} in sample {sample_ids[sample]!r} is "
            f"{sizes[gene, sample]}. Factors must be positive numbers, not logarithms."
        )
    return sizes
