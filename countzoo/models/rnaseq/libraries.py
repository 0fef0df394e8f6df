"""From an experiment's counts to the genes that are tested, and their offsets."""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from countzoo.data.counts import dense_counts
from countzoo.data.sparse_rows import Counts, by_row
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.design import Design, leverages
from countzoo.design.offsets import METHODS, gene_offsets, warn_if_contradicted
from countzoo.errors import InputError, disclose, listed, unknown
from countzoo.models.rnaseq.options import enough_reads, estimates_size_factors

_LARGE_GROUP, _SHARE_OF_THE_REST = 10, 0.7


class Libraries(NamedTuple):
    tested: np.ndarray
    counts: np.ndarray
    """Of the tested genes."""
    log_size: np.ndarray


def read_libraries(options: Any, data: AnnData, design: Design) -> Libraries:
    """By the `options` contrast, size_factors, control_features, min_total and min_count."""
    counts = dense_counts(data)
    tested, log_size = tested_and_offsets(options, data, design, counts)
    return Libraries(tested, counts[tested], log_size)


def tested_and_offsets(
    options: Any, data: AnnData, design: Design, counts: Counts
) -> tuple[np.ndarray, np.ndarray]:
    """As `read_libraries`, from the `counts` of all genes."""
    contrasts = resolve_contrasts(options.contrast, design)
    tested = enough_reads(counts, options.min_total)
    if options.min_count:
        tested &= _expressed_in_a_group(counts, options.min_count, design)
    controls = control_counts(options, data, counts)
    if controls is None:
        estimates_size_factors(options.size_factors, int(tested.sum()), data.obs)
    counts = counts[tested]
    log_size = gene_offsets(options.size_factors, counts, data, tested, controls)
    if log_size.ndim == 1:
        method = options.size_factors if isinstance(options.size_factors, str) and controls is None else ""
        warn_if_contradicted(log_size, method, counts, design, contrasts, from_controls=controls is not None)
    return tested, log_size


def _expressed_in_a_group(counts: Counts, min_count: float, design: Design) -> np.ndarray:
    """Blind to which samples are in which group, so that the filter cannot favour chance differences."""
    smallest = 1 / leverages(design.matrix).max()
    needed = int(np.ceil(min(smallest, _LARGE_GROUP + _SHARE_OF_THE_REST * (smallest - _LARGE_GROUP)) - 1e-9))
    totals = counts.sum(axis=0)
    typical = np.median(totals)
    kept = by_row(
        lambda some: ((some > 0) & (some * typical >= min_count * totals)).sum(axis=1) >= needed, counts
    )
    if not kept.any():
        raise InputError(
            f"No gene has {min_count:g} reads in {needed} samples. Lower min_count, or leave it out."
        )
    disclose(
        f"Genes were tested only if they had {min_count:g} reads, at the median library size, in at least "
        f"{needed} sample{'s' * (needed > 1)}."
    )
    return kept


def control_counts(options: Any, data: AnnData, counts: Counts) -> Counts | None:
    if (names := options.control_features) is None:
        return None
    if not (isinstance(options.size_factors, str) and options.size_factors in METHODS):
        raise InputError(
            "control_features are for estimating size factors, and size_factors already gives them. Remove "
            "one."
        )
    rows = data.var_names.get_indexer(list(dict.fromkeys(names)))
    if (rows < 0).any():
        raise unknown(
            "control feature", next(name for name in names if name not in data.var_names), data.var_names
        )
    if (empty := counts[rows].sum(axis=0) == 0).any():
        raise InputError(
            f"The control features have no reads in {listed(data.obs_names[empty])}. Add others, or leave "
            "those samples out."
        )
    disclose(f"Size factors were estimated from {len(rows):,} control feature{'s' * (len(rows) > 1)} alone.")
    return counts[rows]
