"""The plots of the signal stage, for the report of every model that runs it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def signal_plots(rois: pd.DataFrame) -> Iterator[Plot]:
    """From `fit.estimates()["rois"]`."""
    caption = "Off the line, an ROI has more or less signal than its background would suggest."
    yield Plot("Size factors", caption, partial(size_factor_plot, rois=rois))
    caption = (
        "The 90% quantile of an ROI's counts less its background: a measure of signal that needs no fit."
    )
    yield Plot("Signal in each ROI", caption, partial(quantile_range_plot, rois=rois))


def size_factor_plot(axes: Axes, rois: pd.DataFrame) -> Axes:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    sizes = rois[["background_size", "signal_size"]].dropna() * rois["signal_size"].count()
    ends = [sizes[sizes > 0].min(axis=None), sizes.max(axis=None)]
    axes.plot(ends, ends, color=plots.INK, linewidth=0.6)
    plots.dots(axes, sizes["background_size"], sizes["signal_size"], plots.BLUE, "ROIs")
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="background size, over the mean",
        ylabel="signal size, over the mean",
    )
    span = ends[1] / ends[0]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5) if span < 4 else LogLocator(2 if span < 100 else 10))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    return axes


def quantile_range_plot(axes: Axes, rois: pd.DataFrame) -> Axes:
    ranked = rois.sort_values("q90_range").assign(rank=range(1, len(rois) + 1))
    kept = ranked["signal_size"].notna()
    for rows, colour, label in (
        (ranked[kept], plots.BLUE, "kept"),
        (ranked[~kept], plots.ORANGE, "left out"),
    ):
        plots.dots(axes, rows["rank"], rows["q90_range"], colour, f"{len(rows):,} {label}")
    axes.set_yscale("symlog", linthresh=10, subs=range(2, 10))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(
        xlabel="ROIs by rank",
        ylabel="Q90 range, in counts per probe",
        ylim=(min(0, ranked["q90_range"].min()) - 0.5, 1.5 * ranked["q90_range"].max()),
    )
    return plots.legend_above(axes)
