"""The plot in the report of `threshold_norm`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def expression_plot(expression: pd.DataFrame, slide: np.ndarray) -> Plot:
    """`expression` is targets x ROIs, and `slide` each ROI's by number."""

    def draw(axes: Axes) -> Axes:
        order = np.argsort(slide, kind="stable")
        low, median, high = expression.quantile([0.25, 0.5, 0.75]).to_numpy()[:, order]
        places, colours = np.arange(1, len(order) + 1), np.where(slide[order] % 2, plots.ORANGE, plots.BLUE)
        axes.vlines(
            places, low, high, colors=list(colours), linewidth=np.clip(120 / len(order), 0.6, 5), alpha=0.6
        )
        plots.dots(axes, places, median, plots.INK, "median")
        axes.set(xlabel="ROIs, slide by slide", ylabel="log2 expression")
        return axes

    return Plot(
        "Normalised expression",
        "Each ROI's median and quartiles over the targets. The colour changes with the slide.",
        draw,
    )
