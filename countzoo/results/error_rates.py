"""False discovery rates. A row without a value is not counted and gets none."""

import numpy as np


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """The smallest level at which the step-up procedure calls each row."""
    order = _ascending(p_values)
    levels = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum.accumulate(levels[::-1])[::-1]
    return adjusted


def expected_false_share(prob_null: np.ndarray) -> np.ndarray:
    """The posterior mean share of nulls among the rows that are at least as sure as each."""
    order = _ascending(prob_null)
    ranked = prob_null[order]
    called = np.searchsorted(ranked, ranked, side="right")
    share = np.full(len(prob_null), np.nan)
    share[order] = ranked.cumsum()[called - 1] / called
    return share


def _ascending(values: np.ndarray) -> np.ndarray:
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
