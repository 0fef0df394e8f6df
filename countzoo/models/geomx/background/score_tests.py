"""The published score tests. Both ignore that a probe keeps its own gamma in every ROI, and call too much."""

import numpy as np

from countzoo.models.geomx.negatives import Levels
from countzoo.protocol import Arrays


def published_scores(
    counts: np.ndarray, probes: np.ndarray, size_factors: np.ndarray, levels: Levels, trimmed: np.ndarray
) -> Arrays:
    """Their z for each target. `probes` is targets x modules, and `trimmed` each module's trimmed level."""
    totals, mean, trimmed_mean = counts.sum(axis=1), probes @ levels.mean, probes @ trimmed
    sigma = probes @ (levels.variance / levels.mean**2) / probes.sum(axis=1)
    expected = np.outer(mean, size_factors)
    weight = 1 / (1 + sigma[:, None] * expected)
    return {
        "z_score": (totals - mean) / np.sqrt(mean),
        "z_score_prior": (weight * (counts - expected)).sum(axis=1)
        / np.sqrt((weight * expected).sum(axis=1)),
        "z_score_trimmed": (totals - trimmed_mean) / np.sqrt(trimmed_mean),
    }


def trimmed_mean(values: np.ndarray) -> float:
    """Without those that a box plot shows as outliers: over 1.5 hinge spreads beyond Tukey's hinges."""
    values = np.sort(values[np.isfinite(values)])
    half = (len(values) + 1) // 2
    lower, upper = np.median(values[:half]), np.median(values[-half:])
    reach = 1.5 * (upper - lower)
    return float(values[(values >= lower - reach) & (values <= upper + reach)].mean())
