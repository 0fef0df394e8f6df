"""Plots of the posterior predictive checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from countzoo.results.plots import BLUE, INK, flagged_dots, log_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 20


def spread_plot(axes: Axes, means: np.ndarray, ratio: np.ndarray, fails: np.ndarray) -> Axes:
    axes.axhline(1, color=INK, linewidth=0.6)
    axes.set(xlabel="mean of the feature's data", ylabel="spread, observed / simulated")
    flagged_dots(axes, means, np.maximum(ratio, 0.01), fails)
    log_scale(axes, "y")
    if (means > 0).all():
        log_scale(axes, "x")
    return axes


def zeros_plot(axes: Axes, expected: np.ndarray, observed: np.ndarray, fails: np.ndarray) -> Axes:
    ends = min(expected.min(), observed.min()), max(expected.max(), observed.max())
    axes.plot(ends, ends, color=INK, linewidth=0.6)
    axes.set(xlabel="share of zeros, simulated", ylabel="share of zeros, observed")
    return flagged_dots(axes, expected, observed, fails)


def rank_plot(axes: Axes, ranks: np.ndarray) -> Axes:
    axes.hist(ranks, bins=_BINS, range=(0, 1), color=BLUE, rwidth=0.88)
    axes.axhline(len(ranks) / _BINS, color=INK, linewidth=0.6)
    axes.set(xlabel="rank among the simulations", ylabel="observations", xlim=(0, 1))
    return axes
