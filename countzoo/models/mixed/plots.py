"""The report's plots of a mixed model's variances."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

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
        caption = "How much the effect varies between levels. With few levels, estimates of zero are common."
        yield Plot(
            f"Random effect: {name}", caption, partial(_sd_plot, first[abundance], first[f"sd({name})"])
        )
    caption = f"Variation within levels, beyond Poisson noise. The axis ends at {_LOWEST_DISPERSION:g}."
    yield Plot("Dispersions", caption, partial(_dispersion_plot, first[abundance], first["dispersion"]))
    if has_values(first, "df"):
        caption = "Near the number of levels for an effect between them, and of samples for one within them."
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
    axes.hist(df.dropna(), bins=40, range=(0, df.max() + 1), color=plots.BLUE, rwidth=0.88)
    axes.set(xlabel="degrees of freedom", ylabel="features")
