"""The report's plots of a mixed model's variances."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.protocol import Plot
from countzoo.results import plots
from countzoo.results.overview import has_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS_PLOTTED = 4
_LOWEST_DISPERSION = 1e-4


def variance_plots(results: pd.DataFrame, abundance: str, random_columns: list[str]) -> Iterator[Plot]:
    first = results[results["contrast"] == results["contrast"].iloc[0]]
    if not has_values(first, "dispersion"):
        return
    for name in random_columns[:_COLUMNS_PLOTTED]:
        caption = "How much the effect varies between levels."
        yield Plot(
            f"Random effect: {name}", caption, partial(_sd_plot, first[abundance], first[f"sd({name})"])
        )
    caption = f"Variation within levels, beyond Poisson noise. The axis ends at {_LOWEST_DISPERSION:g}."
    yield Plot("Dispersions", caption, partial(_dispersion_plot, first[abundance], first["dispersion"]))
    if has_values(first, "df"):
        caption = "They grow with the levels or samples behind the effect, and with what the genes share."
        yield Plot(
            f"Degrees of freedom: {first['contrast'].iloc[0]}", caption, partial(_df_plot, first["df"])
        )


def _sd_plot(abundance: pd.Series, sd: pd.Series, axes: Axes) -> None:
    plots.dots(axes, abundance, sd, plots.BLUE, "genes")
    axes.set(xlabel=plots.ABUNDANCE_LABELS[str(abundance.name)], ylabel="standard deviation, in log2")


def _dispersion_plot(abundance: pd.Series, dispersion: pd.Series, axes: Axes) -> None:
    plots.dots(axes, abundance, dispersion.clip(lower=_LOWEST_DISPERSION), plots.BLUE, "genes")
    axes.set(xlabel=plots.ABUNDANCE_LABELS[str(abundance.name)], ylabel="dispersion", yscale="log")


def _df_plot(df: pd.Series, axes: Axes) -> None:
    axes.hist(df.dropna(), bins=np.geomspace(1, 1.1 * df.max(), 41).tolist(), color=plots.BLUE, rwidth=0.88)
    axes.set(xlabel="degrees of freedom", ylabel="features", xscale="log")
