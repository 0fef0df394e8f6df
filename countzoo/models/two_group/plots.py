"""The plots in the reports of the two-group models."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.contrast_plots import contrast_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG2_GRID = np.arange(-500, 501) / 50
"""Where a learnt distribution of fold changes is tabulated."""


def report_plots(results: pd.DataFrame, estimates: dict[str, pd.DataFrame]) -> Iterator[Plot]:
    yield Plot(
        "Learnt fold changes",
        "The prior learnt from all genes, beside their unshrunk estimates, which noise spreads wider.",
        partial(fold_change_plot, learnt=estimates["fold_changes"], unshrunk=results["unshrunk_log2_fc"]),
    )
    if "clusters" in estimates:
        yield Plot(
            "Number of clusters",
            "How many different fold changes, besides none, the posterior gives so many genes.",
            partial(cluster_plot, clusters=estimates["clusters"]),
        )
    yield from contrast_plots(results)
    if "trend" in estimates["dispersions"]:
        yield Plot(
            "Dispersions",
            "The tests average over each gene's dispersion. Here are its centre and the prior's.",
            partial(dispersion_plot, dispersions=estimates["dispersions"]),
        )


def fold_change_plot(axes: Axes, learnt: pd.DataFrame, unshrunk: pd.Series) -> Axes:
    """Distribution functions, so that the mass at zero shows as a step."""
    ranked = np.sort(unshrunk.dropna())
    axes.plot(
        ranked, np.linspace(0, 1, len(ranked)), color=plots.GREY, linewidth=2, label="unshrunk estimates"
    )
    if "lower" in learnt:
        axes.fill_between(learnt.index, learnt["lower"], learnt["upper"], color=plots.BLUE, alpha=0.25, lw=0)
    axes.plot(learnt.index, learnt["share_below"], color=plots.BLUE, label="learnt prior")
    reach = 1.1 * max(np.quantile(np.abs(ranked), 0.99), 0.5)
    axes.set(
        xlabel="log2 fold change", ylabel="share of genes at or below", xlim=(-reach, reach), ylim=(0, 1)
    )
    return plots.legend_above(axes)


def cluster_plot(axes: Axes, clusters: pd.DataFrame) -> Axes:
    axes.bar(clusters.index, clusters["probability"], color=plots.BLUE)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="clusters", ylabel="posterior probability")
    return axes


def dispersion_plot(axes: Axes, dispersions: pd.DataFrame) -> Axes:
    table = dispersions.sort_values("log2_cpm")
    plots.dots(axes, table["log2_cpm"], table["dispersion"], plots.BLUE, "genes")
    axes.plot(table["log2_cpm"], table["trend"], color=plots.ORANGE, linewidth=1.8, label="trend")
    axes.set(xlabel="log2 counts per million", ylabel="dispersion", yscale="log")
    return plots.legend_above(axes)
