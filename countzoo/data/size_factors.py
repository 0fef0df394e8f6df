"""Size factors estimated from the counts, which are features x samples."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from countzoo.data.counts import require_reads
from countzoo.data.sparse_rows import Counts, by_row, dense_blocks, over_rows
from countzoo.errors import InputError, warn

_RATIO_TRIM = 0.3
_ABUNDANCE_TRIM = 0.05
_FEW_READS, _MANY_READS = 5, 10
_ENOUGH_GENES = 100
_SHALLOW = 0.1
"""The quantile of the samples that stands for the shallow ones."""


def is_sparse(counts: Counts) -> bool:
    """Whether half of a shallow sample's genes with reads have so few that their ratios are biased."""
    few = over_rows(lambda block: ((block > 0) & (block < _FEW_READS)).sum(axis=0), counts)
    few = few / np.maximum(_genes_seen(counts), 1)
    return bool(np.quantile(few, 1 - _SHALLOW) > 0.5)


def well_measured(counts: Counts) -> np.ndarray | None:
    """The genes in which even shallow samples should have many reads; None if they are too few."""
    totals = counts.sum(axis=0)
    rows = counts.sum(axis=1) / totals.sum() * np.quantile(totals, _SHALLOW) >= _MANY_READS
    return rows if rows.sum() >= _ENOUGH_GENES and _genes_seen(counts[rows]).min() > rows.sum() / 2 else None


def rivals(counts: Counts) -> dict[str, Callable[[], np.ndarray]]:
    """The methods that suit these counts, each as a function that gives the sizes."""
    methods: dict[str, Callable[[], np.ndarray]] = {"total": lambda: counts.sum(axis=0)}
    if not is_sparse(counts) and len(complete := counts[_complete(counts)]) >= _ENOUGH_GENES / 2:
        methods["median_of_ratios"] = lambda: median_of_ratios(complete)
        methods["tmm"] = lambda: counts.sum(axis=0) * tmm_factors(counts)
    return methods


def tmm_factors(counts: Counts, sample_ids: Sequence[str] | pd.Index | None = None) -> np.ndarray:
    """Trimmed means of M values (Robinson and Oshlack 2010), with geometric mean 1.

    A factor multiplies its sample's total. `sample_ids` only serve messages.
    """
    names = _numbered(counts) if sample_ids is None else list(sample_ids)
    require_reads(counts, names)
    counts = counts[counts.sum(axis=1) > 0]
    samples, totals = counts.transpose(), counts.sum(axis=0)
    at = _tmm_reference(samples, totals)
    (reference,) = np.asarray(samples[at : at + 1])
    log2_factors = np.empty(len(names))
    for index, sample in enumerate(
        row for block in dense_blocks(samples) for row in np.ascontiguousarray(block)
    ):
        shared = (sample > 0) & (reference > 0)
        if not shared.any():
            raise InputError(
                f"TMM cannot compare sample {names[index]!r} with its reference {names[at]!r}: no gene has "
                "reads in both. Remove the sample, or use 'total' as size factors."
            )
        log2_factors[index] = _trimmed_log2_ratio(
            sample[shared], totals[index], reference[shared], totals[at]
        )
    return np.exp2(log2_factors - log2_factors.mean())


def _tmm_reference(samples: Counts, totals: np.ndarray) -> int:
    """The sample with the most typical upper quartile or, if those are mostly zero, the best covered."""
    quartiles = by_row(lambda block: np.quantile(block, 0.75, axis=1), samples) / totals
    if np.median(quartiles) == 0:
        return int(by_row(lambda block: np.sqrt(block).sum(axis=1), samples).argmax())
    return int(np.abs(quartiles - quartiles.mean()).argmin())


def _trimmed_log2_ratio(
    sample: np.ndarray, total: float, reference: np.ndarray, reference_total: float
) -> float:
    share, reference_share = sample / total, reference / reference_total
    ratio = np.log2(share / reference_share)
    abundance = np.log2(share) + np.log2(reference_share)
    kept = _central(ratio, _RATIO_TRIM) & _central(abundance, _ABUNDANCE_TRIM)
    if not kept.any() or not ratio.any():  # ties can leave nothing to average
        return float(np.median(ratio))
    variance = (1 - share) / sample + (1 - reference_share) / reference  # binomial, by the delta method
    return float(np.average(ratio[kept], weights=1 / variance[kept]))


def _central(values: np.ndarray, trim: float) -> np.ndarray:
    """Which values remain when a share is cut from each end. Tied values share their mean rank."""
    ranked, cut = np.sort(values), int(len(values) * trim)
    low, high = edges = ranked[[cut, -cut - 1]]
    ranks = (np.searchsorted(ranked, edges, "left") + 1 + np.searchsorted(ranked, edges, "right")) / 2
    low_stays, high_stays = (ranks >= cut + 1) & (ranks <= len(values) - cut)
    return (values >= low if low_stays else values > low) & (values <= high if high_stays else values < high)


def median_of_ratios(counts: Counts) -> np.ndarray:
    """Each sample's median ratio to the genes' geometric means (Anders and Huber 2010).

    Unlike a TMM factor, this includes sequencing depth.
    """
    require_reads(counts, _numbered(counts))
    counts = counts[counts.sum(axis=1) > 0]
    complete = _complete(counts)
    if complete.sum() >= min(10, len(counts) / 10):
        logs = np.log(np.asarray(counts[complete]))
        return np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    warn(
        f"{complete.sum() or 'No'} genes have reads in every sample, so the median of ratios uses each "
        "sample's positive counts instead. For very sparse counts, 'total' is the safer size factor."
    )
    log_totals = np.log(counts.sum(axis=0))
    # As shares of the total, so that a gene's level does not depend on which samples happen to have it.
    typical_share = by_row(lambda block: np.nanmean(_positive_logs(block) - log_totals, axis=1), counts)
    log_sizes = by_row(
        lambda block: np.nanmedian(_positive_logs(block) - typical_share, axis=1), counts.transpose()
    )
    return np.exp(log_sizes - log_sizes.mean())


def _positive_logs(counts: np.ndarray) -> np.ndarray:
    return np.log(np.where(counts > 0, counts, np.nan))


def _genes_seen(counts: Counts) -> np.ndarray:
    return over_rows(lambda block: (block > 0).sum(axis=0), counts)


def _complete(counts: Counts) -> np.ndarray:
    """The genes with reads in every sample."""
    return by_row(lambda block: block.all(axis=1), counts)


def _numbered(counts: Counts) -> list[str]:
    return [f"#{index + 1}" for index in range(counts.shape[1])]
