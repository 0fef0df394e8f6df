"""The curves of a calibration."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from countzoo.checks.findings import plain_label
from countzoo.protocol import Plot
from countzoo.results.overview import FDR_LEVEL, has_values
from countzoo.results.plots import BLUE, GREY, INK, ORANGE, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, ORANGE, "#3c8259", "#8a5aa8", "#b3312c", "#a08a1e")
_DASHES = ("-", "--", ":")


def calibration_plots(table: pd.DataFrame, curves: pd.DataFrame) -> Iterator[Plot]:
    yield Plot(
        "Real against nominal FDR",
        "A candidate above the grey line makes more false calls than it says. Bands are one Monte Carlo "
        "error.",
        partial(_real_fdr, curves=curves),
    )
    if has_values(curves, "power"):
        yield Plot(
            "Power against real FDR",
            f"Lines: each list cut where its real FDR is reached. Dots: where a nominal {FDR_LEVEL} really "
            "lands.",
            partial(_power, curves=curves, table=table),
        )


def _real_fdr(axes: Axes, curves: pd.DataFrame) -> None:
    ends = [0, curves["level"].max()]
    axes.plot(ends, ends, color=GREY, linewidth=1)
    _lines(axes, curves, "fdr")
    axes.set(xlabel="nominal FDR", ylabel="real FDR", xlim=ends, ylim=(0, None))
    axes.locator_params(axis="x", nbins=4)


def _power(axes: Axes, curves: pd.DataFrame, table: pd.DataFrame) -> None:
    axes.axvline(FDR_LEVEL, color=GREY, linewidth=1)
    for name, colour in _lines(axes, curves, "ranked_power").items():
        axes.plot(*table.loc[name, ["fdr", "power"]], "o", color=colour, markeredgecolor=INK, clip_on=False)
    axes.set(xlabel="real FDR", ylabel="power", xlim=(0, None), ylim=(0, 1))


def _lines(axes: Axes, curves: pd.DataFrame, column: str) -> dict[str, str]:
    """Returns each candidate's colour."""
    colours = {}
    for number, (name, rows) in enumerate(curves.groupby("candidate", sort=False)):
        lap, place = divmod(number, len(_COLOURS))
        colour = colours[name] = _COLOURS[place]
        mean, error = rows[column], rows[f"{column}_se"]
        axes.fill_between(rows["level"], mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
        axes.plot(rows["level"], mean, _DASHES[lap % len(_DASHES)], color=colour, label=plain_label(name))
    legend_above(axes, handlelength=2)
    return colours
