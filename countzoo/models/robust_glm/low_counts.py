"""What the scale's flattening below a few reads does to a contrast.

Equal fold changes at unequal levels are unequal differences on that scale. So where a gene is nearly off in
one tissue, say, an effect that both tissues share would pass for an interaction, and be understated too.
"""

from typing import NamedTuple

import numpy as np

from countzoo.models.robust_glm import log_scale

_BENT_BELOW, _LEVELS_APART = 3.0, 0.3
_STEPS, _DAMPING, _LONGEST_STEP = 8, 1e-3, 2.0
_MOST_VALUES = 2**22


class Bending(NamedTuple):
    null_levels: np.ndarray
    """Genes x samples, as fitted without the effect."""
    bias: np.ndarray
    """Genes x rows: the part of each estimate that the fit without the effect already explains."""
    damping: np.ndarray
    """How much less of a small effect shows than would if all samples were at their mean level."""


def bending(logs: np.ndarray, design: np.ndarray, contrast: np.ndarray, weights: np.ndarray) -> Bending:
    """`weights` are the samples'. The estimates are those of weighted least squares."""
    root, rows = np.sqrt(weights), len(contrast)
    estimator = contrast @ np.linalg.pinv(root[:, None] * design) * root
    null = design @ np.linalg.svd(contrast)[2][rows:].T
    inverse = np.linalg.pinv(root[:, None] * null) * root
    levels = logs @ inverse.T @ null.T
    bent = np.flatnonzero((levels.min(axis=1) < _BENT_BELOW) & (np.ptp(levels, axis=1) > _LEVELS_APART))
    effect = design @ np.linalg.pinv(contrast)[:, 0]
    bias, shown = np.zeros((len(logs), rows)), np.ones(len(logs))
    if _cancels_in_every_cell(null, estimator):
        shown[bent] = log_scale.slope(levels[bent]) @ (estimator[0] * effect)
    else:
        for part in np.array_split(bent, 1 + len(bent) * null.shape[1] * max(null.shape) // _MOST_VALUES):
            start = log_scale.log_mean(np.maximum(levels[part], 0.1)) @ inverse.T
            fitted, left = _null_fit(logs[part], null, weights, start, effect)
            bias[part], shown[part] = fitted @ estimator.T, left @ estimator[0]
    shares = np.abs(estimator[0]) / np.abs(estimator[0]).sum()
    shown[bent] /= np.maximum(log_scale.slope(levels[bent] @ shares), 1e-3)
    return Bending(levels, bias, shown.clip(1e-3, 1))


def _cancels_in_every_cell(null: np.ndarray, estimator: np.ndarray) -> bool:
    """Then no effect is no difference on any scale, as between groups within batches or pairs."""
    cells = np.unique(null.round(8) + 0.0, axis=0, return_inverse=True)[1].ravel()
    totals = np.array([np.bincount(cells, row) for row in estimator])
    return bool(np.abs(totals).max() < 1e-6 * np.abs(estimator).max())


def _null_fit(
    logs: np.ndarray, null: np.ndarray, weights: np.ndarray, coef: np.ndarray, effect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By Gauss-Newton steps in the log mean: the levels, and what of a unit effect they cannot absorb."""
    size = null.shape[1]

    def absorbed(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        information = null.T @ ((weights * slopes**2)[..., None] * null) + _DAMPING * np.eye(size)
        return np.linalg.solve(information, ((weights * slopes * values) @ null)[..., None])[..., 0]

    for _ in range(_STEPS):
        levels = log_scale.level_of(coef @ null.T)
        step = absorbed(logs - levels, log_scale.slope(levels))
        coef = coef + step / np.maximum(np.abs(step @ null.T).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
    levels = log_scale.level_of(coef @ null.T)
    slopes = log_scale.slope(levels)
    return levels, slopes * (effect - absorbed(slopes * effect, slopes) @ null.T)
