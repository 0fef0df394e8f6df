"""Where the unchanged genes lie, and how widely.

A learnt prior believes thousands of genes together. If the unchanged ones are all a little off centre, or a
little too scattered, it concludes that none is unchanged. So both faults are measured first, and removed.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from countzoo.models.rnaseq.glm import Genes
from countzoo.numerics.mixtures import climb_weights
from countzoo.numerics.subsample import evenly_by_rank

_MOST_GENES = 4000
_WIDTHS = np.array([0, 1, 2, 4, 8, 20, 60, 1, 1, 2, 2])
_OFFSETS = np.array([0, 0, 0, 0, 0, 0, 0, -2, 2, -4, 4])
"""Some spreads lie to one side, or changes that go mostly one way would pull the spike after them."""
_NARROWEST = 2.0
"""The changed genes' least spread, in median errors. A narrower one could not be told from the unchanged."""
_RARE_ALIGNMENT = 6.63
"""The 99% point of chi-square: how far chance can line up one hidden factor with the groups."""
_MOST_SPREADS = 30
_CLEAR_GAIN = 10
"""In log-likelihood. Chance gave a second spike up to 6 on real replicates."""


class Spike:
    """The genes' estimates as a spike of unchanged genes among wider spreads, all with Student's tails."""

    def __init__(self, estimate: np.ndarray, error: np.ndarray, df: np.ndarray, doubt: float = 0.0) -> None:
        """`doubt` is a variance, in squared errors, within which a spread may be one of unchanged genes."""
        rows = evenly_by_rank(error, _MOST_GENES)
        self._estimate, self._error, self._df = estimate[rows, None], error[rows, None], df[rows, None]
        unit = _NARROWEST * np.median(error) * np.sqrt(1 + doubt)
        self._widths, self._offsets = _WIDTHS * unit, _OFFSETS * unit

    def centre(self, limit: float) -> float:
        """The log fold change of the unchanged genes, within +-limit."""

        def loss(centre: float) -> float:
            # The prior matters only when the genes are few.
            return (4 * centre / limit) ** 2 / 2 - self._evidence(centre, 1.0)

        grid = np.linspace(-limit, limit, 11)
        best = int(np.argmin([loss(centre) for centre in grid]))
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return float(minimize_scalar(loss, bounds=around, method="bounded", options={"xatol": 2e-4}).x)

    def inflation(self, centre: float, correlation: float, least: float) -> float:
        """The spike's variance over what the errors say, as far as the genes' correlation can account for it.

        Correlated genes share their chance differences between groups, so a whole experiment can be too
        scattered. Many small real effects look the same; the limit keeps those where genes are independent.
        """
        limit = least + (_RARE_ALIGNMENT - 1) * correlation
        best = minimize_scalar(
            lambda inflation: -self._evidence(centre, inflation),
            bounds=(least, limit),
            method="bounded",
            options={"xatol": 0.02},
        )
        return float(best.x) if -best.fun > self._evidence(centre, least) else least

    def rival(self, centre: float, inflation: float) -> float | None:
        """How far from `centre` there is a clearer spike than at it, if there is one.

        Each spike is judged by what it adds to a smooth distribution of any shape.
        """
        low, high = np.quantile(self._estimate, [0.005, 0.995])
        width = max(
            _NARROWEST * inflation**0.5 * np.quantile(self._error, 0.25), (high - low) / _MOST_SPREADS
        )
        places = np.arange(low, high, width / 4)
        if not len(places := places[np.abs(places - centre) > width]):
            return None
        middles = np.arange(low, high + width, width)
        widths = np.r_[np.full(len(middles), width), high - low]
        spreads = self._log_densities(np.r_[middles, centre], widths, inflation)
        smooth = _fitted_mixture(spreads)
        # The score test of each place picks the one that is worth a fit.
        excess = np.expm1(self._log_densities(places, 0, inflation) - smooth[:, None])
        best = places[np.argmax(excess.sum(axis=0) / np.linalg.norm(excess, axis=0))]
        here, there = (
            (_fitted_mixture(np.hstack([spreads, self._log_densities(place, 0, inflation)])) - smooth).sum()
            for place in (centre, best)
        )
        return float(best - centre) if there > max(here, _CLEAR_GAIN) else None

    def _evidence(self, centre: float, inflation: float) -> float:
        return float(
            _fitted_mixture(self._log_densities(centre + self._offsets, self._widths, inflation)).sum()
        )

    def _log_densities(self, centres: ArrayLike, widths: ArrayLike, inflation: float) -> np.ndarray:
        """Genes x components, up to a constant for each gene."""
        variance, df = inflation * self._error**2 + np.square(widths), self._df
        return (
            -((df + 1) * np.log1p((self._estimate - centres) ** 2 / (df * variance)) + np.log(variance)) / 2
        )


def _fitted_mixture(log_densities: np.ndarray) -> np.ndarray:
    """Each gene's log density under the best weights."""
    largest, count = log_densities.max(axis=1), log_densities.shape[1]
    densities = np.exp(log_densities - largest[:, None])
    return largest + np.log(densities @ climb_weights(densities, np.full(count, 1 / count), 100, 0.1))


def gene_correlation(genes: Genes, means: np.ndarray, dispersion: np.ndarray) -> float:
    """The root mean square correlation between genes within groups (Efron 2007), less what chance gives."""
    df, informative = genes.residual_df, means.min(axis=1) >= 5
    if df < 2 or informative.sum() < 2:
        return 0.0
    counts, means, dispersion = genes.counts[informative], means[informative], dispersion[informative]
    residuals = (counts - means) / np.sqrt(means * (1 + dispersion[:, None] * means))
    residuals -= residuals @ genes.design @ np.linalg.pinv(genes.design)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-12
    count = len(residuals)
    mean_square = (((residuals.T @ residuals) ** 2).sum() - count) / (count * (count - 1))
    return float(np.sqrt(max(mean_square - 1 / df, 0) * df / (df - 1)))
