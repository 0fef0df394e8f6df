"""The covariance between samples that the genes' residuals share: sample quality, and hidden factors."""

from dataclasses import dataclass

import numpy as np

from countzoo.models.robust_glm.variances import Trend
from countzoo.numerics.subsample import evenly_by_rank

GENES_PER_FACTOR = 50
_MOST_FACTORS = 50
_MOST_VALUES = 5_000_000
"""Of genes x samples. More would only take longer."""
_PRIOR_GENES = 20
_LEAST_VARIANCE = 0.02
"""As a share of the average. Duplicated samples would otherwise get all the weight."""
_ROUNDS = 3


@dataclass(frozen=True)
class SampleNoise:
    weights: np.ndarray
    """Each sample's precision. The variances that they stand for have a mean of 1."""
    axes: np.ndarray
    """Samples x residual degrees of freedom: from log counts to independent residuals of equal variance."""
    spreads: np.ndarray
    """The variance along each axis before it was scaled, largest first, with a mean of 1."""
    factors: int
    """How many axes have a variance of their own. The rest share one."""

    @property
    def unexplained(self) -> float:
        """The variance to expect in a new direction, such as a contrast's, given a gene's residuals."""
        return float(1 / (1 / self.spreads).mean())

    def mean_squares(self, logs: np.ndarray) -> np.ndarray:
        return ((logs @ self.axes) ** 2).mean(axis=1)

    def loadings(self, logs: np.ndarray) -> np.ndarray:
        return logs @ self.axes[:, : self.factors]


def learn_noise(logs: np.ndarray, design: np.ndarray, abundance: np.ndarray) -> SampleNoise:
    """Each gene counts by the shape of its residuals and not by their size."""
    rows = evenly_by_rank(abundance, _MOST_VALUES // len(design))
    logs, trend = logs[rows], Trend(abundance[rows])
    weights = _sample_weights(logs, design, trend)
    root = np.sqrt(weights)[:, None]
    outside = root * np.linalg.qr(root * design, mode="complete")[0][:, design.shape[1] :]
    residuals, df = logs @ outside, outside.shape[1]
    factors = min(df - 1, _MOST_FACTORS, len(logs) // GENES_PER_FACTOR)
    whitened = residuals
    for _ in range(_ROUNDS):
        scaled = residuals / np.sqrt(trend.moderated((whitened**2).mean(axis=1), df))[:, None]
        spreads, directions = (each[..., ::-1] for each in np.linalg.eigh(scaled.T @ scaled))
        spreads[factors:] = spreads[factors:].mean()
        spreads = np.maximum(spreads / (spreads.mean() or 1), _LEAST_VARIANCE)
        whitened = residuals @ (directions / np.sqrt(spreads))
    axes = outside @ directions / np.sqrt(spreads)
    # A sign that does not depend on the order of the samples.
    return SampleNoise(weights, axes * np.where((axes**3).sum(axis=0) < 0, -1, 1), spreads, factors)


def _sample_weights(logs: np.ndarray, design: np.ndarray, trend: Trend) -> np.ndarray:
    """A few rounds only. In a small group, more would find a sample without any noise."""
    variances, df = np.ones(len(design)), len(design) - design.shape[1]
    for _ in range(_ROUNDS):
        inside = np.linalg.qr(design / np.sqrt(variances)[:, None])[0]
        scaled = logs / np.sqrt(variances)
        squares = (scaled - scaled @ inside @ inside.T) ** 2
        found = (1 / trend.moderated(squares.sum(axis=1) / df, df)) @ squares
        expected = (1 - (inside**2).sum(axis=1)) * found.sum() / df
        variances = variances * (found + _PRIOR_GENES) / (expected + _PRIOR_GENES)
        variances = np.maximum(variances / np.median(variances), 5 * _LEAST_VARIANCE)
    return variances.mean() / variances
