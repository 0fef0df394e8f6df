"""Plots of the posterior predictive checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from countzoo.results.plots import BLUE, INK, flagged_dots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def spread_plot(axes: Axes, means: np.ndarray, ratio: np.ndarray, fails: np.ndarray) -> Axes:
    axes.axhline(1, color=INK, linewidth=0.6)
    axes.set(xlabel="mean of the feature's data", ylabel="spread, observed / simulated")
    ratio = np.maximum(ratio, 0.01)
    if means.min() > 0 and means.max() > 10 * means.min():
        axes.set_xscale("log")
        _label_plainly(axes.xaxis, means)
    if max(ratio.max(), 1) > 10 * min(ratio.min(), 1):
        axes.set_yscale("log")
        _label_plainly(axes.yaxis, ratio)
    return flagged_dots(axes, means, ratio, fails)


def zeros_plot(axes: Axes, expected: np.ndarray, observed: np.ndarray, fails: np.ndarray) -> Axes:
    ends = min(expected.min(), observed.min()), max(expected.max(), observed.max())
    axes.plot(ends, ends, color=INK, linewidth=0.6)
    axes.set(xlabel="share of zeros, simulated", ylabel="share of zeros, observed")
    return flagged_dots(axes, expected, observed, fails)


def rank_plot(axes: Axes, shares: np.ndarray) -> Axes:
    axes.bar(np.arange(len(shares)), shares, color=BLUE, width=0.88)
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.axhline(1 / len(shares), color=INK, linewidth=0.6)
    axes.set(xlabel="simulations below the observation", ylabel="observations")
    return axes


def _label_plainly(axis: Axis, values: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 200 * values.min() else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
