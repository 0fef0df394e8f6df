"""The plots of a comparison of fits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.checks.agreement import Paired
from countzoo.checks.findings import plain_label
from countzoo.protocol import Plot
from countzoo.results.plots import BLUE, GREY, INK, dots, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PAIRS = 8


def comparison_plots(
    fits: pd.DataFrame, pairs: list[Paired], prior_pairs: list[Paired], loo: pd.DataFrame | None
) -> Iterator[Plot]:
    time = Plot(
        "Time",
        "Wall seconds, with compilation: only the first fit that needs a program pays for it.",
        partial(_times, fits=fits),
    )
    for pair in [pair for pair in prior_pairs if pair.means.size][:_MOST_PAIRS]:
        yield from _both(pair, " under the priors of", "Off the line, the priors moved them.")
    if loo is not None:
        caption = (
            "Expected log predictive density less the best fit's, with two standard errors of the difference."
        )
        yield Plot("Leave-one-out", caption, partial(_differences, loo=loo))
        yield time
    for pair in [pair for pair in pairs if pair.means.shape[1] > 1][:_MOST_PAIRS]:
        yield from _both(pair, ":", "On the line they agree.")
    if loo is None:  # Either way, each pair of plots shares a row.
        yield time


def _both(pair: Paired, link: str, meaning: str) -> Iterator[Plot]:
    for what, values in (("Estimates", pair.means), ("Standard deviations", pair.sds)):
        yield Plot(
            f"{what} of {pair.quantity}{link} {pair.fit}",
            f"Against those of {pair.reference}. {meaning}",
            partial(_against, pair=pair, values=values, log=values is pair.sds),
        )


def _differences(axes: Axes, loo: pd.DataFrame) -> None:
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.errorbar(loo["elpd_diff"], range(len(loo)), xerr=2 * loo["se_diff"], fmt="o", color=BLUE, capsize=3)
    axes.set(xlabel="difference in elpd (higher is better)")
    axes.locator_params(axis="x", nbins=5)
    _name_rows(axes, loo.index)


def _times(axes: Axes, fits: pd.DataFrame) -> None:
    axes.barh(range(len(fits)), fits["seconds"], height=0.6, color=GREY, label="shared stage and summary")
    axes.barh(range(len(fits)), fits["backend_seconds"], height=0.6, color=BLUE, label="backend")
    legend_above(axes)
    axes.set(xlabel="seconds")
    _name_rows(axes, fits.index)


def _against(axes: Axes, pair: Paired, values: np.ndarray, log: bool) -> None:
    ends = [values[1].min(), values[1].max()]
    axes.plot(ends, ends, color=INK, linewidth=0.6)
    dots(axes, pd.Series(values[1]), pd.Series(values[0]), BLUE, "")
    axes.set(xlabel=plain_label(pair.reference), ylabel=plain_label(pair.fit))
    if log and values.max() > 20 * values.min() > 0:
        axes.set(xscale="log", yscale="log")


def _name_rows(axes: Axes, names: pd.Index) -> None:
    axes.set_yticks(range(len(names)), [plain_label(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
