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
from countzoo.data.size_factors import is_sparse, median_of_ratios, rivals, tmm_factors, well_measured
from countzoo.data.sparse_rows import Counts, SparseRows
from countzoo.design.cautions import sample_weights
from countzoo.design.contrasts import Contrast
from countzoo.design.design import Design
from countzoo.errors import InputError, disclose, inform, listed, warn
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import TableSource, describe

Sizes: TypeAlias = str | Mapping[str, float] | PathLike[str] | pd.DataFrame

METHODS = ("tmm", "median_of_ratios", "total")
_FEWEST_GENES, _NOTABLE_SHIFT = 100, 0.25


def gene_offsets(
    spec: Sizes, counts: Counts, data: AnnData, features: np.ndarray, controls: Counts | None = None
) -> np.ndarray:
    """`log_offsets` for the `counts` of the chosen features, with their effective lengths if there are any.

    Only a gene's change in length between samples matters. Sizes are found from the counts without it.
    """
    ids, lengths = data.var_names[features], effective_lengths(data, features)
    if lengths is None:
        return log_offsets(spec, counts, data.obs, ids, controls)
    if isinstance(spec, pd.DataFrame | PathLike):
        warn("The genes' effective lengths are ignored, since a table of size factors is the whole size.")
        return log_offsets(spec, counts, data.obs, ids)
    inform(
        "The offsets include each gene's effective length in each sample. For 3' tag libraries, whose counts "
        "do not grow with length, read the counts with `length_offsets` set to false."
    )
    log_change = np.log(lengths) - np.log(lengths).mean(axis=1, keepdims=True)
    return log_change + log_offsets(spec, np.asarray(counts) / np.exp(log_change), data.obs, ids, controls)


def log_offsets(
    spec: Sizes,
    counts: Counts,
    samples: pd.DataFrame,
    feature_ids: pd.Index,
    controls: Counts | None = None,
) -> np.ndarray:
    """Log effective library sizes, of shape (samples,) or (features, samples).

    `spec` is a method, a sample column, a factor by sample id, or a table of factors by feature and
    sample. Given factors are the whole size: they are not multiplied by the totals. Each row is shifted
    to have the mean of the log totals, so that counts per million mean the same under every choice.
    A method is applied to the counts of the `controls`, if there are any.
    """
    totals, is_given = counts.sum(axis=0), not (isinstance(spec, str) and spec in METHODS)
    # A bulk sample without reads has failed, but a cell may well have none in the chosen genes.
    if not (is_given and (totals.all() or isinstance(counts, SparseRows) or is_sparse(counts))):
        require_reads(counts, samples.index)
    if isinstance(spec, pd.DataFrame | PathLike):
        sizes = _from_table(spec, samples.index, feature_ids)
    elif isinstance(spec, Mapping | pd.Series):
        sizes = _from_mapping(spec, samples.index)
    elif spec in METHODS and spec in samples.columns:
        raise InputError(f"{spec!r} is both a size factor method and a sample column. Rename the column.")
    elif spec in METHODS:
        sizes = _estimated(str(spec), counts if controls is None else controls, samples.index)
    elif isinstance(spec, str) and spec in samples.columns:
        sizes = positive_column(samples, spec)
    else:
        raise unknown_column(samples, spec, "size factor method or sample column", METHODS)
    logs, log_totals = np.log(sizes), np.log(totals[totals > 0])
    if is_given:
        _warn_if_without_depth(np.atleast_2d(logs).mean(axis=0), log_totals)
    return logs + (log_totals.mean() - logs.mean(axis=-1, keepdims=True))


def _estimated(method: str, counts: Counts, sample_ids: pd.Index) -> np.ndarray:
    totals = counts.sum(axis=0)
    if method == "total":
        return totals
    if not is_sparse(counts):
        return totals * tmm_factors(counts, sample_ids) if method == "tmm" else median_of_ratios(counts)
    reason = "Many samples have only a few reads of each gene, which makes"
    if method == "median_of_ratios":
        warn(f'{reason} the median of ratios depend on their depth. Set size_factors = "tmm".')
        return median_of_ratios(counts)
    if (rows := well_measured(counts)) is None:
        disclose(f"{reason} TMM depend on their depth. The size factors are the total counts instead.")
        return totals
    disclose(
        f"{reason} TMM depend on their depth. It was therefore applied to the {rows.sum():,} best-measured "
        "genes."
    )
    return counts[rows].sum(axis=0) * tmm_factors(counts[rows], sample_ids)


def warn_if_contradicted(
    log_size: np.ndarray,
    method: str,
    counts: Counts,
    design: Design,
    contrasts: list[Contrast],
    *,
    from_controls: bool,
) -> None:
    """Where every other method would shift a contrast's fold changes, and all in the same direction."""
    if len(counts) < _FEWEST_GENES or not counts.sum(axis=0).all():
        return
    weights = [sample_weights(design, each.weights) for each in contrasts]
    names = [each.name for each in contrasts for _ in each.weights]
    sides = np.hstack(weights) - np.hstack(weights).mean(axis=0)
    sides /= np.abs(sides).sum(axis=0) / 2 + 1e-300
    shifts: dict[str, np.ndarray] = {}
    for other, estimate in rivals(counts).items():  # The quickest first: mostly one is enough to agree.
        if other != method:
            shifts[other] = (np.log(estimate()) - log_size) @ sides / np.log(2)
            found = np.array(list(shifts.values()))
            least = np.maximum(found.min(axis=0), -found.max(axis=0))
            if least.max() < _NOTABLE_SHIFT:
                return
    # Totals alone prove nothing against a method that is there to correct them.
    if shifts and not (method in METHODS and list(shifts) == ["total"]):
        (inform if from_controls else warn)(
            f"The size factors line up with {names[least.argmax()]!r} in a way that {listed(shifts)} would "
            f"not: those would shift every log2 fold change by {least.max():.2f} or more. That is right if "
            "the size factors come from spike-ins or controls, and most genes change. Otherwise compare "
            "with another method."
        )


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
