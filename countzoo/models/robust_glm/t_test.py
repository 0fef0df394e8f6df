"""A contrast's columns of the results. Estimate, interval and p-value all come from one Student's t."""

import math

import numpy as np

from countzoo.models.robust_glm import log_scale
from countzoo.models.robust_glm.regression import Comparison
from countzoo.protocol import OK, ZERO_GROUP, Arrays
from countzoo.results.effects import margin_test, wald_test
from countzoo.results.table import LOG2


class Sides:
    """Each gene's mean levels in the samples that a single contrast counts for and against."""

    def __init__(self, counts: np.ndarray, logs: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> None:
        """`weights` are the samples' in the contrast, and `shares` as from `log_scale.depth_shares`."""
        weights = np.where(np.abs(weights) > 1e-9 * np.abs(weights).max(), weights, 0)
        sides = np.maximum([weights, -weights], 0).T
        sides /= sides.sum(axis=0)
        self.is_empty = counts @ sides == 0
        half_a_read = 0.5 * (np.minimum(shares, 1) @ sides**2)
        self._levels = np.maximum(logs @ sides, half_a_read)

    @property
    def attenuation(self) -> np.ndarray:
        """How much of a log fold change shows on the scale, which flattens out below a few reads."""
        return log_scale.attenuation(*self._levels.T)


def contrast_columns(
    comparison: Comparison, variance: np.ndarray, sides: Sides | None, min_fold_change: float
) -> Arrays:
    """`sides` is None for a joint test."""
    estimate, sd, df = comparison.estimate, np.sqrt(variance * comparison.widening), comparison.df
    if sides is None:
        return wald_test(estimate, sd[:, None, None] * comparison.root, df) | {"df": df}
    attenuation, (up_empty, down_empty) = sides.attenuation, sides.is_empty.T
    estimate = np.where(up_empty & down_empty, 0, estimate[:, 0] / attenuation)[:, None]
    columns = wald_test(estimate, (sd / attenuation)[:, None, None] * comparison.root, df)
    columns["lower"][up_empty], columns["upper"][down_empty] = -np.inf, np.inf
    if margin := math.log2(min_fold_change):
        columns["p_value"] = margin_test(columns["log2_fc"], columns["se"], margin, df)
        del columns["statistic"]
    return columns | {
        "df": df,
        "unadjusted_log2_fc": comparison.unadjusted[:, 0] / attenuation / LOG2,
        "status": np.where(up_empty | down_empty, ZERO_GROUP, OK),
    }
