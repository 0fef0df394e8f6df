"""Observation weights that take the influence of outlying counts away, from Cook's distance."""

import numpy as np
from scipy.special import fdtrc

from countzoo.design.design import leverages
from countzoo.models.rnaseq.glm import Genes, GLMFit

ROUNDS = 5
SETTLED = 0.01
"""The rounds stop early when no weight changes by more."""
_CUT_OFF = 0.5
_LEAST_WEIGHT = 1e-6


def can_be_outlier(design: np.ndarray) -> np.ndarray:
    """Samples with more than one other to contradict them: of two replicates, either may be the odd one."""
    return leverages(design) < 0.5 - 1e-9


def cooks_distances(genes: Genes, fit: GLMFit, dispersion: np.ndarray) -> np.ndarray:
    """r^2 h / (p (1 - h)^2), as it would be if the sample had its full weight.

    With the weighted leverage in the numerator, a downweighted count would look harmless and get its weight
    back in the next round. Without weights the two are the same.
    """
    mu = genes.means(fit.coef)
    variance = mu * (1 + dispersion[:, None] * mu)
    unit_leverage = mu**2 / variance * ((genes.design @ fit.root) ** 2).sum(axis=2)
    left = np.maximum(1 - genes.weights * unit_leverage, 1e-9)
    full_leverage = unit_leverage / (left + unit_leverage)
    return (genes.counts - mu) ** 2 / variance * full_leverage / (genes.design.shape[1] * left**2)


def observation_weights(genes: Genes, fit: GLMFit, dispersion: np.ndarray) -> np.ndarray:
    """A weight in proportion to the distance's tail probability under F(p, n - p), below a cut-off.

    A gene loses the weight of one sample at most, or of a tenth of them; the most extreme go first.
    """
    samples, size = genes.design.shape
    distances = cooks_distances(genes, fit, dispersion)
    tail = fdtrc(size, samples - size, distances)
    wanted = np.where(can_be_outlier(genes.design), np.maximum(1 - tail / _CUT_OFF, 0), 0)
    order = np.argsort(-distances, axis=1)  # Not by `wanted`, which rounds to 1 for all gross ones.
    granted = np.minimum(np.take_along_axis(wanted, order, axis=1).cumsum(axis=1), max(1, samples / 10))
    weights = np.empty_like(wanted)
    np.put_along_axis(weights, order, 1 - np.diff(granted, axis=1, prepend=0), axis=1)
    # Half a read of a high count stays, or a group with no other reads would get an absurd estimate.
    high = genes.counts > genes.means(fit.coef)
    return np.maximum(weights, _LEAST_WEIGHT + high * 0.5 / np.maximum(genes.counts, 1))
