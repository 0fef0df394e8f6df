"""The plots in the report of `nb_glm`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.overview import has_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTRASTS_PLOTTED = 6


def report_plots(results: pd.DataFrame, dispersions: pd.DataFrame) -> Iterator[Plot]:
    contrasts = results["contrast"].unique()
    for number, contrast in enumerate(contrasts[:_CONTRASTS_PLOTTED], 1):
        note = f" Contrast {number} of {len(contrasts):,}; only the first {_CONTRASTS_PLOTTED} are plotted."
        rows = results[results["contrast"] == contrast]
        for title, caption, draw in _contrast_plots(rows):
            caption += note if len(contrasts) > _CONTRASTS_PLOTTED else ""
            yield Plot(f"{title}: {contrast}", caption, partial(draw, results=rows))

    if has_values(dispersions, "own"):
        caption = (
            "Each gene's own estimate is drawn towards the trend of genes of like abundance. Own estimates "
            "in a row along an edge lie at the end of the range that was searched."
        )
    else:
        caption = "These dispersions were taken as known, and not estimated gene by gene."
    yield Plot("Dispersions", caption, partial(dispersion_plot, dispersions=dispersions))


def dispersion_plot(axes: Axes, dispersions: pd.DataFrame) -> Axes:
    """Own, shared and trend dispersions against abundance, from `fit.estimates()["dispersions"]`."""
    table = dispersions.sort_values("log2_cpm")
    if has_values(table, "own"):
        plots.dots(axes, table["log2_cpm"], table["own"], plots.GREY, "own")
        plots.dots(axes, table["log2_cpm"], table["shared"], plots.BLUE, "shared")
    label = "trend" if has_values(table, "own") else "taken as known"
    axes.plot(table["log2_cpm"], table["trend"], color=plots.ORANGE, linewidth=1.8, label=label)
    axes.set(xlabel="log2 counts per million", ylabel="dispersion", yscale="log")
    return plots.legend_above(axes)


def _contrast_plots(rows: pd.DataFrame) -> Iterator[tuple[str, str, Callable[..., Axes]]]:
    """Those with something to show: a joint test has no fold change, and a failed fit has nothing."""
    if has_values(rows, "log2_fc"):
        yield "MA plot", "Most genes should lie around zero at every abundance.", plots.ma_plot
        yield "Volcano plot", "A triangle marks a probability too small to compute.", plots.volcano_plot
    if has_values(rows, "p_value"):
        caption = (
            "Unchanged genes spread evenly and changed ones gather near 0. A slope up towards 1 can mean a "
            "missing covariate, and is expected with min_fold_change."
        )
        yield "P-values", caption, plots.evidence_histogram
    elif has_values(rows, "prob_null"):
        caption = "Changed genes gather near 0, unchanged ones near 1, and undecided ones in between."
        yield "Probabilities of the null", caption, plots.evidence_histogram
