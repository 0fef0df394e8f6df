"""A contrast's columns of the results. Estimate, interval and p-value all come from one Student's t."""

import math
from typing import NamedTuple

import numpy as np

from countzoo.models.robust_glm import log_scale
from countzoo.models.robust_glm.regression import Comparison, Regressions
from countzoo.protocol import OK, ZERO_GROUP, Arrays
from countzoo.results.effects import margin_test, wald_test
from countzoo.results.table import LOG2


class Sides(NamedTuple):
    """Of a single contrast, whose samples count either for it or against it."""

    is_empty: np.ndarray
    """Genes x 2."""
    attenuation: np.ndarray
    """How much of a log fold change shows on the scale, which flattens out below a few reads."""


def sides_of(
    genes: Regressions, counts: np.ndarray, contrast: np.ndarray, comparison: Comparison
) -> Sides | None:
    if len(contrast) > 1:
        return None
    weights = (contrast @ np.linalg.pinv(genes.design))[0]
    weights = np.where(np.abs(weights) > 1e-9 * np.abs(weights).max(), weights, 0)
    sides = np.maximum([weights, -weights], 0).T
    sides /= sides.sum(axis=0)
    half_a_read = 0.5 * (np.minimum(genes.shares, 1) @ sides**2)
    levels = np.maximum(genes.logs @ sides, half_a_read)
    return Sides(counts @ sides == 0, log_scale.attenuation(*levels.T) * comparison.bending.damping)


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
