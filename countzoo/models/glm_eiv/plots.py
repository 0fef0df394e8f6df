"""The plots in the report of `glm_eiv`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from countzoo.models.glm_eiv.negative_controls import negative_controls
from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.overview import has_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TARGETS_PLOTTED = 3
_MOST_TARGETS = 40
_SMALLEST_PLOTTED = 1e-50


def report_plots(
    results: pd.DataFrame, mixtures: Iterator[tuple[str, np.ndarray, np.ndarray]], cutoff: float
) -> Iterator[Plot]:
    if not has_values(results, "log2_fc"):
        return
    p_values = results["p_value"].fillna(2 * results["lfsr"]).dropna()
    controls = negative_controls(results)["p_value"]
    if len(controls):
        caption = (
            f"{(controls < 0.05).sum():,} of {len(controls):,} are below 0.05. They should stay in the band; "
            "above it, the other pairs' p-values are too small as well."
        )
        yield Plot("Negative controls", caption, partial(qq_plot, p_values=controls))
    else:
        caption = (
            'No pair has the type "negative_control", so real effects and miscalibration look alike here.'
        )
        yield Plot("All pairs", caption, partial(qq_plot, p_values=p_values))
    # One strong positive control would otherwise flatten all other pairs.
    capped = results.assign(
        **{n: results[n].mask(results[n] < _SMALLEST_PLOTTED, 0) for n in ("p_value", "lfsr")}
    )
    caption = f"A triangle marks a probability below {_SMALLEST_PLOTTED:g}."
    yield Plot("Volcano plot", caption, partial(plots.volcano_plot, results=capped))
    caption = (
        f"Cells with {cutoff:g} guide reads or more taken as perturbed. Mistakes draw effects towards zero."
    )
    yield Plot("Against thresholding", caption, partial(thresholding_plot, results=results))
    for target, guide, probability in itertools.islice(mixtures, _TARGETS_PLOTTED):
        caption = "Each cell is shared between the groups by its probability. The dashed line is the cut-off."
        draw = partial(mixture_plot, guide=guide, probability=probability, cutoff=cutoff)
        yield Plot(f"Guide mixture: {target}", caption, draw)


def cells_plot(guides: pd.DataFrame, targets: pd.DataFrame) -> Plot:
    shown = targets.nsmallest(_MOST_TARGETS, "cells")
    medians = (f"{table['cells'].median():,.0f}" for table in (targets, guides))
    caption = "The median target has {} cells, and the median guide {}.".format(*medians)
    if len(shown) < len(targets):
        caption += f" Shown are the {len(shown)} of {len(targets):,} targets with the fewest."
    draw = partial(cell_bars, guides=guides[guides["target"].isin(shown["target"])], targets=shown)
    return Plot("Cells for each target and guide", caption, draw, (5.4, max(3.7, 1 + 0.14 * len(shown))))


def cell_bars(axes: Axes, guides: pd.DataFrame, targets: pd.DataFrame) -> Axes:
    names = pd.Index(targets["target"])
    colours = np.where(targets["control"], plots.ORANGE, plots.GREY)
    axes.barh(range(len(names)), targets["cells"], color=colours, alpha=0.65)
    plots.dots(axes, [], [], plots.GREY, "target")
    if targets["control"].any():
        plots.dots(axes, [], [], plots.ORANGE, "control")
    plots.dots(axes, guides["cells"], names.get_indexer(guides["target"]), plots.BLUE, "guide")
    axes.set_yticks(range(len(names)), names.str[:24], fontsize=7, parse_math=False)
    axes.set(xlabel="cells", ylim=(len(names), -1), xlim=(-0.02 * max(targets["cells"].max(), 1), None))
    return plots.legend_above(axes)


def qq_plot(axes: Axes, p_values: pd.Series) -> Axes:
    """Against the uniform distribution, with a pointwise 95% band."""
    ranks = np.arange(1, len(p_values) + 1)
    low, expected, high = (-np.log10(betaincinv(ranks, ranks[::-1], level)) for level in (0.975, 0.5, 0.025))
    axes.fill_between(expected, low, high, color=plots.GREY, alpha=0.35, linewidth=0)
    axes.plot(expected, expected, color=plots.INK, linewidth=0.6)
    plots.dots(axes, expected, -np.log10(np.sort(p_values).clip(1e-300)), plots.BLUE, "pairs")
    axes.set(xlabel="expected -log10 p-value", ylabel="observed -log10 p-value")
    return axes


def thresholding_plot(axes: Axes, results: pd.DataFrame) -> Axes:
    axes.axline((0, 0), slope=1, color=plots.INK, linewidth=0.6)
    plots.dots(axes, results["log2_fc"], results["threshold_log2_fc"], plots.BLUE, "pairs")
    axes.set(xlabel="log2 fold change", ylabel="log2 fold change by thresholding")
    return axes


def mixture_plot(axes: Axes, guide: np.ndarray, probability: np.ndarray, cutoff: float) -> Axes:
    """A histogram of one target's guide readings in each group; counts on a nearly logarithmic axis."""
    if (guide >= 0).all() and (guide == np.floor(guide)).all():
        edges = np.r_[0, np.unique(np.geomspace(1, guide.max() + 1, 28).round())] - 0.5
        axes.set_xscale("symlog", linthresh=2, linscale=0.5)
        ticks = [tick for tick in (0, 1, 2, 5, 10, 30, 100, 300, 1000, 10_000) if tick <= guide.max()]
        axes.set_xticks(ticks, map(str, ticks))
        cutoff = np.ceil(cutoff) - 0.5
    else:
        edges = np.histogram_bin_edges(guide, 40)
    for weights, colour, label in (
        (1 - probability, plots.GREY, "unperturbed"),
        (probability, plots.ORANGE, "perturbed"),
    ):
        axes.stairs(
            np.histogram(guide, edges, weights=weights)[0], edges, fill=True, color=colour, alpha=0.65
        )
        plots.dots(axes, [], [], colour, f"{weights.sum():,.0f} {label}")
    axes.axvline(cutoff, color=plots.INK, linewidth=0.8, linestyle="--")
    axes.set(
        xlabel="guide count", ylabel="cells", yscale="log", ylim=(0.5, 2 * len(guide)), xlim=edges[[0, -1]]
    )
    return plots.legend_above(axes)
