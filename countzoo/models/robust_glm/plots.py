"""The plots in the report of `robust_glm`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.overview import has_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 30


def report_plots(results: pd.DataFrame, estimates: dict[str, pd.DataFrame]) -> Iterator[Plot]:
    yield from contrast_plots(results)
    caption = "A sample with half the weight of the others varies twice as much, and counts for half as much."
    yield Plot("Sample weights", caption, partial(_weights_plot, weights=estimates["samples"]["weight"]))
    if "hidden_1" in estimates["samples"]:
        caption = (
            "Variation that many genes share, and that the design does not explain. If you can name its "
            "cause, such as a batch, add that to the design."
        )
        yield Plot("Hidden factors", caption, partial(_factors_plot, samples=estimates["samples"]))
    first = results[results["contrast"] == results["contrast"].iloc[0]]
    if has_values(first, "unadjusted_log2_fc"):
        caption = "Each fold change before and after the hidden variation was taken out of it."
        yield Plot(f"Adjustment: {first['contrast'].iloc[0]}", caption, partial(_adjustment_plot, rows=first))
    caption = "Each gene's own variance on the log scale is drawn towards those of genes of like abundance."
    yield Plot("Variances", caption, partial(_variances_plot, variances=estimates["variances"]))


def _weights_plot(axes: Axes, weights: pd.Series) -> None:
    axes.bar(np.arange(len(weights)), weights, color=plots.BLUE)
    axes.axhline(1, color=plots.INK, linewidth=0.6)
    axes.set(ylabel="weight")
    _name_samples(axes, weights.index)


def _factors_plot(axes: Axes, samples: pd.DataFrame) -> None:
    axes.axhline(0, color=plots.INK, linewidth=0.6)
    for name, colour in {"hidden_1": plots.BLUE, "hidden_2": plots.ORANGE}.items():
        if name in samples:
            axes.plot(samples[name].to_numpy(), "o", color=colour, markersize=4, label=name.replace("_", " "))
    axes.set(ylabel="score")
    _name_samples(axes, samples.index)
    plots.legend_above(axes)


def _name_samples(axes: Axes, names: pd.Index) -> None:
    if len(names) > _MOST_NAMES:
        axes.set(xlabel="sample, in the order of the counts")
    else:
        labels = [name if len(name) <= 20 else f"…{name[-19:]}" for name in names]
        axes.set_xticks(np.arange(len(names)), labels, rotation=90, fontsize=8, parse_math=False)


def _adjustment_plot(axes: Axes, rows: pd.DataFrame) -> None:
    axes.axline((0, 0), slope=1, color=plots.INK, linewidth=0.6)
    plots.dots(axes, rows["unadjusted_log2_fc"], rows["log2_fc"], plots.BLUE, "genes")
    axes.set(xlabel="log2 fold change before", ylabel="log2 fold change after")


def _variances_plot(axes: Axes, variances: pd.DataFrame) -> None:
    table = variances.sort_values("log2_cpm")
    plots.dots(
        axes, table["log2_cpm"], table["own"].clip(lower=table["shrunk"].min() / 30), plots.GREY, "own"
    )
    plots.dots(axes, table["log2_cpm"], table["shrunk"], plots.BLUE, "shrunk")
    axes.plot(table["log2_cpm"], table["trend"], color=plots.ORANGE, linewidth=1.8, label="trend")
    axes.set(xlabel="log2 counts per million", ylabel="variance", yscale="log")
    plots.legend_above(axes)
