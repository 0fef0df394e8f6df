"""The stage after the background: ROIs with enough signal, the high genes, and signal size factors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import positive_column
from countzoo.errors import InputError, listed, unknown, warn
from countzoo.models.geomx.background_stage import GeoMxModel
from countzoo.models.geomx.options import PriorOptions, SignalOptions
from countzoo.models.geomx.targets import Targets
from countzoo.models.geomx.threshold.size_factors import SizeFactors, fit_size_factors
from countzoo.protocol import State

ABOVE_BACKGROUND = 1e-3
_QUANTILES = (75, 80, 90, 95)
_FEWEST_HIGH = 10


@dataclass(frozen=True)
class Signal:
    targets: Targets
    """Without the ROIs that had too little signal."""
    quantile_ranges: pd.DataFrame
    """Of those ROIs too."""
    high: np.ndarray
    """The rows of the genes from which size factors and priors are estimated."""
    size_factors: SizeFactors

    def tables(self) -> dict[str, pd.DataFrame]:
        targets, rois = self.targets, self.quantile_ranges.rename_axis("roi")
        sizes = {
            "background_size": targets.size_factors,
            "signal_size": self.size_factors.values,
            "log_signal_size_se": self.size_factors.errors,
        }
        return {
            "rois": pd.DataFrame(sizes, targets.rois).reindex(rois.index).join(rois),
            "dropped": targets.dropped.astype(object).set_index("kind"),
        }

    @contextmanager
    def explaining_losses(self, samples: pd.DataFrame, formula: str) -> Iterator[None]:
        """Around the building of a design: say what the ROIs that were left out have cost it."""
        kept = samples.index.isin(self.targets.rois)
        lost = [
            f"{name} = {level}"
            for name, column in samples.select_dtypes(exclude="floating").items()
            if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", formula)
            for level in column[~column.isin(column[kept])].dropna().unique()
        ]
        loss = f"Every ROI with {listed(lost)} was left out"
        try:
            yield
        except InputError as error:
            if kept.all():
                raise
            cause = loss if lost else f"{(~kept).sum()} of the {len(kept)} ROIs were left out"
            raise InputError(f"{error} {cause} for too few counts or too little signal.") from None
        if lost:
            warn(f"{loss}, so the design and its contrasts cover only the rest.")


class SignalModel(GeoMxModel[State], SignalOptions):
    """A GeoMx model that needs signal size factors. Its `prepare` starts with `measure_signal`."""

    def measure_signal(self, data: AnnData) -> Signal:
        targets = self.measure(data)
        ranges = quantile_ranges(targets)
        if self.min_signal != "none":
            targets = _without_rois(
                targets, (ranges["q90_range"] <= self.min_signal).to_numpy(), self.min_signal
            )
        high = _high_genes(targets, self.high_genes)
        given = None
        if self.signal_size_factors:
            given = positive_column(data.obs.loc[targets.rois], self.signal_size_factors)
            given = given / given.sum()
        return Signal(targets, ranges, high, self._size_factors(targets, high, given))

    def _size_factors(self, targets: Targets, high: np.ndarray, given: np.ndarray | None) -> SizeFactors:
        if given is not None:
            return SizeFactors(given, np.full(len(given), np.nan), threshold_ratio=1.0)
        return fit_size_factors(targets, require_high(high), free_threshold=True, terms=None)


class TwoStepModel(SignalModel[State], PriorOptions):
    """A model of signal above a background, with a prior on log2 expression learnt from the high genes."""

    def tested(self, targets: Targets) -> np.ndarray:
        tested = targets.has_counts & (targets.p_value <= self.max_background_p)
        if not tested.any():
            raise InputError(
                f"No target is above background at {self.max_background_p:g}. Raise max_background_p."
            )
        return tested


def quantile_ranges(targets: Targets) -> pd.DataFrame:
    """For each ROI, upper quantiles of the targets' counts per probe, less the background."""
    rows = targets.has_counts
    excess = (
        targets.counts[rows] - np.outer(targets.background[rows], targets.size_factors)
    ) / targets.probes[rows, None]
    return pd.DataFrame(
        np.percentile(excess, _QUANTILES, axis=0).T, targets.rois, [f"q{q}_range" for q in _QUANTILES]
    )


def require_high(high: np.ndarray) -> np.ndarray:
    if len(high) < _FEWEST_HIGH:
        raise InputError(
            f"Only {len(high)} targets are clearly above background, and size factors and priors need "
            f"{_FEWEST_HIGH}. Check the negatives, name the genes in high_genes, or give the estimates."
        )
    return high


def _high_genes(targets: Targets, wanted: int | list[str]) -> np.ndarray:
    """Evenly spaced by rank among the genes above background, from the median abundance to the 95% point."""
    usable = np.flatnonzero(targets.has_counts)
    if isinstance(wanted, list):
        rows = pd.Index(targets.names[usable]).get_indexer(wanted)
        if (rows < 0).any():
            raise unknown("target with counts in high_genes", wanted[rows.argmin()], targets.names[usable])
        return np.unique(usable[rows])
    abundance = targets.counts[usable].sum(axis=1) / targets.probes[usable]
    above = targets.p_value[usable] < ABOVE_BACKGROUND
    low, high = np.quantile(abundance, [0.5, 0.95])
    typical = above & (abundance > low) & (abundance < high)
    chosen = typical if typical.sum() >= min(wanted, 100) else above
    ranked = usable[chosen][np.lexsort((targets.names[usable][chosen], abundance[chosen]))]
    return np.sort(ranked[np.linspace(0, len(ranked) - 1, min(wanted, len(ranked))).round().astype(int)])


def _without_rois(targets: Targets, weak: np.ndarray, least: float) -> Targets:
    """The background size factors sum to 1 again, and the levels shrink to match."""
    if (~weak).sum() < 2:
        raise InputError(
            f"Fewer than two ROIs have a Q90 range above {least:g}. Check the counts, or lower min_signal."
        )
    if not weak.any():
        return targets
    reason = f"too little signal, with a Q90 range of at most {least:g} (min_signal)"
    warn(f"Left out {weak.sum()} of {len(weak)} ROIs for {reason}: {listed(targets.rois[weak], 4)}.")
    share = targets.size_factors[~weak].sum()
    dropped = pd.DataFrame({"kind": "roi", "id": targets.rois[weak], "reason": reason})
    return replace(
        targets,
        rois=targets.rois[~weak],
        counts=targets.counts[:, ~weak],
        background=targets.background * share,
        size_factors=targets.size_factors[~weak] / share,
        dropped=pd.concat([targets.dropped, dropped], ignore_index=True),
    )
