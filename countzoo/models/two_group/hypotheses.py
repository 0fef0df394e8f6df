"""From each gene's posterior of its log fold change to the columns of the results, under any null."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from countzoo.protocol import Arrays
from countzoo.results.table import LOG2

Alternative = Literal["two_sided", "greater", "less"]


class Changes(NamedTuple):
    """Posteriors as a mass at zero and masses spread evenly over ascending cells, all genes x cells."""

    at_zero: Any
    mass: Any
    low: Any
    high: Any

    def reversed(self) -> "Changes":
        return Changes(self.at_zero, self.mass[:, ::-1], -self.high[:, ::-1], -self.low[:, ::-1])

    def within(self, lowest: float, highest: float) -> np.ndarray:
        """The probability of a closed interval that holds zero."""
        overlap = np.minimum(self.high, highest) - np.maximum(self.low, lowest)
        share = np.maximum(overlap, 0) / (self.high - self.low)
        return np.minimum(self.at_zero + (self.mass * share).sum(axis=1), 1)

    def lower_quantile(self, level: float) -> np.ndarray:
        negative = self.within(-np.inf, 0) - self.at_zero
        wanted = np.where(negative >= level, level, level - self.at_zero)[:, None]
        total = self.mass.cumsum(axis=1)
        cell = (total[:, :-1] < wanted).sum(axis=1, keepdims=True)
        mass, low, high, through = (
            np.take_along_axis(np.broadcast_to(values, total.shape), cell, axis=1)
            for values in (self.mass, self.low, self.high, total)
        )
        quantile = high - (high - low) * np.clip((through - wanted) / np.maximum(mass, 1e-300), 0, 1)
        return np.where((negative < level) & (negative + self.at_zero >= level), 0, quantile[:, 0])


@dataclass(frozen=True)
class Hypothesis:
    alternative: Alternative
    min_fold_change: float
    direction: int = 1
    """-1 to turn the fitted contrast round."""
    noise: float = 0.0
    """Log fold changes no larger than this count as none."""

    def columns(self, changes: Changes) -> Arrays:
        changes = changes if self.direction > 0 else changes.reversed()
        margin = max(math.log(self.min_fold_change), self.noise)
        not_up, not_down = changes.within(-np.inf, margin), changes.within(-margin, np.inf)
        middle = (changes.low + changes.high) / 2
        mean = (changes.mass * middle).sum(axis=1)
        variance = (changes.mass * (middle - mean[:, None]) ** 2).sum(axis=1) + changes.at_zero * mean**2
        one_sided = {"greater": not_up, "less": not_down}
        return {
            "log2_fc": mean / LOG2,
            "se": np.sqrt(variance) / LOG2,
            "lower": changes.lower_quantile(0.025) / LOG2,
            "upper": 0 - changes.reversed().lower_quantile(0.025) / LOG2,
            "prob_null": one_sided.get(self.alternative, changes.within(-margin, margin)),
            "lfsr": np.minimum(not_up, not_down),
        }
