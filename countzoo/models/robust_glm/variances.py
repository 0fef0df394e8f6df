"""The prior on the genes' variances: a trend in abundance, and about it a mixture that can take any shape."""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, ndtri

from countzoo.numerics.mixtures import climb_weights, component_probabilities

COMPONENT_DF = 48.0
"""Of each inverse gamma component. So however alike the variances seem, the prior is worth no more."""
_STEP = 1.3 * np.sqrt(2 / COMPONENT_DF)
_LEAST_SCALE, _LARGE_SCALE = 0.12, 30.0
_GENES_PER_TERM, _MOST_TERMS = 100, 5
_ROUGH_PRIOR_DF = 4


class Trend:
    """A polynomial in the normal scores of the genes' abundances, which no extreme gene can bend."""

    def __init__(self, abundance: np.ndarray) -> None:
        values = abundance.round(8)  # Rounding errors must not break ties.
        ranked = np.sort(values)
        ranks = np.searchsorted(ranked, values, "left") + np.searchsorted(ranked, values, "right")
        scores = ndtri(ranks / (2 * len(values))).clip(-2.5, 2.5)
        self._basis = np.vander(scores, min(1 + len(values) // _GENES_PER_TERM, _MOST_TERMS))
        self._inverse = np.linalg.pinv(self._basis)

    def __call__(self, mean_squares: np.ndarray, df: int) -> np.ndarray:
        """The typical variance at each gene's abundance."""
        logs = np.log(np.maximum(mean_squares, 1e-2 * np.median(mean_squares) + 1e-12))
        return np.exp(self._basis @ (self._inverse @ logs) + np.log(df / 2) - digamma(df / 2))

    def moderated(self, mean_squares: np.ndarray, df: int) -> np.ndarray:
        """Rough variances, by which genes are weighed while the samples' noise is learnt."""
        return (df * mean_squares + _ROUGH_PRIOR_DF * self(mean_squares, df)) / (df + _ROUGH_PRIOR_DF)


@dataclass(frozen=True)
class Variances:
    own: np.ndarray
    """Each gene's mean squared residual."""
    df: int
    trend: np.ndarray
    scales: np.ndarray
    """Of the prior's components, as multiples of the trend."""
    weights: np.ndarray

    def components(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mixture's weights and scales, as genes x components."""
        trend = self.trend[rows, None]
        scales = _updated(self.scales, self.own[rows, None] / trend, self.df)
        return component_probabilities(_evidence(self.scales, scales, self.df), self.weights), trend * scales

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The scale and df of the inverse gamma that has the same mean variance and mean precision."""
        (weights, scales), df = self.components(), COMPONENT_DF + self.df
        precision, mean = (weights / scales).sum(axis=1), (weights * scales).sum(axis=1) * df / (df - 2)
        return 1 / precision, 2 / (1 - 1 / (mean * precision))


def fit_variances(mean_squares: np.ndarray, df: int, trend: Trend) -> Variances:
    typical = trend(mean_squares, df)
    ratios = (mean_squares / typical)[:, None]
    scales = np.exp(np.arange(np.log(_LEAST_SCALE), np.log(max(ratios.max(), _LARGE_SCALE)) + _STEP, _STEP))
    likelihoods = component_probabilities(_evidence(scales, _updated(scales, ratios, df), df), np.ones(1))
    # Stopping early keeps the shape smooth. The pseudo-counts keep the prior wide when genes are few.
    weights = climb_weights(likelihoods, np.full(len(scales), 1 / len(scales)), 50, pseudo_counts=0.2)
    return Variances(mean_squares, df, typical, scales, weights)


def _updated(scales: np.ndarray, mean_squares: np.ndarray, df: int) -> np.ndarray:
    return (COMPONENT_DF * scales + df * mean_squares) / (COMPONENT_DF + df)


def _evidence(before: np.ndarray, after: np.ndarray, df: int) -> np.ndarray:
    """Each component's log marginal likelihood, up to a constant."""
    return (COMPONENT_DF * np.log(before) - (COMPONENT_DF + df) * np.log(after)) / 2
