"""Which ROIs and probes are left out, and why."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtr

from countzoo.data.panel import Panel
from countzoo.errors import InputError, listed, warn
from countzoo.models.geomx.background_test import normal_score
from countzoo.models.geomx.negatives import OUTLYING, Negatives, module_levels
from countzoo.readers.tables import describe, read_table

# Where the typical negative has this many counts, a working probe does not stay at zero by chance.
_NEVER_ZERO = 20
_MOST_OUTLIERS = 0.2


class Cleaning:
    """Masks of the ROIs and probes still kept, with a record of the others."""

    def __init__(self, counts: np.ndarray, panel: Panel, roi_ids: np.ndarray) -> None:
        self._counts, self._panel, self._roi_ids = counts, panel, roi_ids
        self.probes = np.ones(counts.shape[0], bool)
        self.rois = np.ones(counts.shape[1], bool)
        self._records: list[tuple[str, str, str]] = []

    @property
    def negatives(self) -> np.ndarray:
        return self.probes & self._panel.negative

    def drop_rois(self, chosen: np.ndarray, reason: str) -> None:
        self.record("roi", self._roi_ids[chosen & self.rois], reason)
        self.rois &= ~chosen
        if not self.rois.any():
            raise InputError(f"No ROI is left, the last being dropped for: {reason}. Check the counts.")

    def drop_probes(self, chosen: np.ndarray, reason: str) -> None:
        self.record("probe", self._panel.probes[chosen & self.probes], reason)
        self.probes &= ~chosen

    def drop_dead_probes(self) -> None:
        """Those without counts in a target that has some: they would add background that is not there."""
        totals, panel = self._counts @ self.rois, self._panel
        typical = (
            pd.Series(np.where(self.negatives, totals, np.nan)).groupby(panel.module).transform("median")
        )
        alive = pd.Series(totals).groupby(panel.target).transform("sum").to_numpy() > 0
        dead = (totals == 0) & (typical.to_numpy() >= _NEVER_ZERO)
        self.drop_probes(dead & alive & ~panel.negative, "no counts in any ROI")

    def drop_discordant_probes(self, min_correlation: float) -> None:
        """Of a target's three or more probes, the one that correlates least with the rest, if too little."""
        rows = np.flatnonzero(self.probes & ~self._panel.negative)
        target = pd.factorize(self._panel.target[rows])[0]
        several = np.bincount(target)[target] >= 3
        rows, target = rows[several], target[several]
        if not len(rows):
            return
        centred = self._counts[np.ix_(rows, self.rois)]
        centred -= centred.mean(axis=1, keepdims=True)
        length = np.linalg.norm(centred, axis=1, keepdims=True)
        unit = centred / np.where(length > 0, length, 1)
        others = sum_rows(unit, target, target.max() + 1)[target] - unit
        correlation = pd.Series((unit * others).sum(axis=1) / (np.bincount(target)[target] - 1), rows)
        worst = correlation[correlation.groupby(target).idxmin()]
        self.drop_probes(
            np.isin(np.arange(len(self.probes)), worst.index[worst <= min_correlation]),
            f"correlation of at most {min_correlation:g} with its target's other probes",
        )

    def drop_outliers(self, found: np.ndarray) -> None:
        """The negatives and ROIs with too many outlying cells. The other outliers are only recorded."""
        limits = [max(1, _MOST_OUTLIERS * kept.sum()) for kept in (self.rois, self.negatives)]
        reason = f"over {_MOST_OUTLIERS:.0%} of its negative counts are outliers"
        self.drop_probes(found.sum(axis=1) > limits[0], reason)
        self.drop_rois(found.sum(axis=0) > limits[1], reason)
        probe, roi = np.nonzero(found & self.probes[:, None] & self.rois)
        self.record(
            "cell", self._panel.probes[probe] + " in " + self._roi_ids[roi], "outlying negative count"
        )

    def record(self, kind: str, ids: np.ndarray, reason: str) -> None:
        self._records += [(kind, str(name), reason) for name in ids]

    def report(self) -> pd.DataFrame:
        """The record as a table, of which the user is warned."""
        dropped = pd.DataFrame(self._records, columns=["kind", "id", "reason"])
        parts = [
            f"{len(ids):,} {kind.replace('roi', 'ROI')}{'s' * (len(ids) > 1)} ({listed(ids, 3)}): {reason}"
            for (kind, reason), ids in dropped.groupby(["kind", "reason"], sort=False)["id"]
        ]
        if parts:
            warn(f"Left out {'; '.join(parts)}. The table 'dropped' among the estimates lists them all.")
        return dropped


def missing_cells(source: Path | pd.DataFrame, negatives: np.ndarray, rois: np.ndarray) -> np.ndarray:
    """The negative counts that the user lists as missing, as a mask of negatives x ROIs."""
    table, name = read_table(source, names=("probe", "roi")), describe(source, "`missing`")
    if not {"probe", "roi"} <= set(table):
        raise InputError(f"{name} needs the columns 'probe' and 'roi', and has {listed(table.columns)}.")

    def positions(column: str, ids: np.ndarray, kind: str) -> np.ndarray:
        found = pd.Index(ids).get_indexer(table[column])
        if (found < 0).any():
            raise InputError(
                f"In {name}, the column {column!r} has {listed(table[column][found < 0].unique())}, which "
                f"are not among the {kind} of the counts. Correct or remove those rows."
            )
        return found

    mask = np.zeros((len(negatives), len(rois)), bool)
    mask[positions("probe", negatives, "negative probes"), positions("roi", rois, "ROIs")] = True
    return mask


def failed_negatives(negatives: Negatives, gamma: np.ndarray) -> np.ndarray:
    """Those whose total is too low to come from the same distribution as the rest of their module."""
    levels, module = module_levels(gamma, negatives.module), negatives.module
    lower_tail = ndtr(normal_score(gamma + 1, levels.mean[module], levels.variance[module]))
    # Several probes at zero would widen the distribution enough to hide each other.
    typical = pd.Series(gamma).groupby(module).transform("median").to_numpy()
    return (lower_tail < OUTLYING) | ((gamma == 0) & (typical >= _NEVER_ZERO))


def sum_rows(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The sum of the rows in each group."""
    rows = np.arange(len(group))
    return csr_array((np.ones(len(group)), (group, rows)), shape=(groups, len(group))) @ values
