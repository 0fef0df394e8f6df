"""The calibrated test of whether a target is above background.

A probe without signal has its own gamma, drawn once from its module's gamma distribution, so its total
over the ROIs is negative binomial. A target's total is a sum of such totals. Its tail is turned into a
normal score, and the score is referred to Student's t, as for a prediction from a normal sample: this
allows for the mean and the variance being estimated from few negatives.
"""

import numpy as np
from scipy.special import betainc, betaincc, ndtri, stdtr, xlog1py, xlogy

from countzoo.models.geomx.negatives import Levels

_SMALLEST_TAIL = 1e-290
_SMALLEST_DISPERSION = 1e-9


def calibrated_p_values(totals: np.ndarray, probes: np.ndarray, levels: Levels) -> np.ndarray:
    """`probes` is targets x modules: how many of a target's probes belong to each module."""
    variance = np.maximum(levels.variance, levels.mean)
    own = probes * variance
    with_estimate = own if levels.known else own * (1 + probes / levels.negatives)
    # Satterthwaite's rule, which gives negatives - 1 for a target within one module.
    df = with_estimate.sum(axis=1) ** 2 / (with_estimate**2 / (levels.negatives - 1)).sum(axis=1)
    score = normal_score(totals, probes @ levels.mean, own.sum(axis=1))
    return stdtr(df, -score * np.sqrt(own.sum(axis=1) / with_estimate.sum(axis=1)))


def normal_score(total: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The z whose upper normal tail is P(T >= total), for a negative binomial T."""
    size = 1 / np.maximum((variance - mean) / mean**2, _SMALLEST_DISPERSION)
    total, mean, size = np.broadcast_arrays(total, mean, size)
    some, share, high = np.maximum(total, 1), mean / (mean + size), total > mean
    score = np.empty(total.shape)
    score[~high] = ndtri(betaincc(some[~high], size[~high], share[~high]))
    score[high] = -ndtri(np.maximum(betainc(some[high], size[high], share[high]), _SMALLEST_TAIL))
    # Where the tail underflows, the root of the deviance takes over, so that strong targets keep their order.
    deviance = 2 * (xlogy(total, total / mean) - xlog1py(total + size, (total - mean) / (mean + size)))
    beyond = score >= -ndtri(_SMALLEST_TAIL)
    score[beyond] = np.maximum(score[beyond], np.sqrt(deviance[beyond]))
    return np.where(total > 0, score, -np.inf)
