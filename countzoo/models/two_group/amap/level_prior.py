"""The Gamma half of AMAP's prior: a mixture for the genes' levels, fitted by EM to their estimates."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.subsample import evenly_by_rank

_MOST_CLASSES = 4
_MOST_GENES = 2000
_SHAPES = np.geomspace(3, 0.1, 300)
"""A narrower class would say more of a level than a weak gene's counts do."""


class LevelClasses(NamedTuple):
    weights: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray

    def log_joint(self, log_level: np.ndarray) -> np.ndarray:
        return np.log(self.weights) + log_gamma_density(log_level[:, None], self.shapes, self.rates)


def fit_level_classes(log_level: np.ndarray, count: int | None) -> LevelClasses:
    """`count` classes, or as many as BIC prefers; and then a fixed, wide one with the weight of one gene.

    A Gamma's tail is light. Without that class, a gene far above the rest would have its level dragged down
    against its counts, and come out with a far too certain change.
    """
    sample = log_level[evenly_by_rank(log_level, _MOST_GENES)]
    sizes = [count] if count else range(1, min(_MOST_CLASSES, len(sample)) + 1)
    fits = [_em(sample, size) for size in sizes]
    best, _ = max(fits, key=lambda fit: fit[1] - 1.5 * len(fit[0].weights) * np.log(len(sample)))
    share, shape = 1 / (len(log_level) + 1), _SHAPES[-1]
    return LevelClasses(
        np.r_[best.weights * (1 - share), share],
        np.r_[best.shapes, shape],
        np.r_[best.rates, shape * np.exp(-log_level.max())],
    )


def _em(ranked: np.ndarray, size: int) -> tuple[LevelClasses, float]:
    members = np.eye(size)[np.arange(len(ranked)) * size // len(ranked)] + 1e-9
    level, evidence = np.exp(ranked), -np.inf
    for _ in range(200):
        totals = members.sum(axis=0)
        mean = level @ members / totals
        gap = np.log(mean) - ranked @ members / totals
        shapes = np.interp(gap, np.log(_SHAPES) - digamma(_SHAPES), _SHAPES)
        classes = LevelClasses(totals / totals.sum(), shapes, shapes / mean)
        joint = classes.log_joint(ranked)
        each = np.logaddexp.reduce(joint, axis=1, keepdims=True)
        members, previous, evidence = np.exp(joint - each) + 1e-12, evidence, float(each.sum())
        if evidence - previous < 0.05:
            break
    return classes, evidence
