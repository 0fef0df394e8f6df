"""All plots of a fit: its model's and its backend's, and a way to draw one by name."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countzoo.checks.limits import ESS, PARETO_K, R_HAT
from countzoo.checks.predictive import check_predictions
from countzoo.errors import InputError
from countzoo.protocol import Plot
from countzoo.report.named_plots import draw_named
from countzoo.results import plots
from countzoo.results.fit_data import FitData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_SHOWN = 2.0


def plots_of(fit: FitData) -> list[Plot]:
    """Without the predictive checks, which take simulations."""
    own = fit.model.plots(fit.state, fit.posterior, fit.results)
    return [*own, *_backend_plots(pd.DataFrame(fit.posterior.diagnostics))]


def draw_plot(fit: FitData, name: str | None, axes: Axes | None) -> Axes:
    if (name or "").casefold().startswith("predictive"):
        predictive = check_predictions(fit)
        if not (choices := predictive.plots):
            raise InputError(predictive.note)
    elif not (choices := plots_of(fit)):
        raise InputError("This fit has nothing to plot. fit.diagnose() may say why.")
    return draw_named(choices, name, axes)


def _backend_plots(units: pd.DataFrame) -> Iterator[Plot]:
    if len(units) > 1 and "r_hat" in units:
        caption = "Each unit's worst parameter. Well-mixed units lie below and to the right of the lines."
        yield Plot("Mixing", caption, partial(_mixing_plot, units=units))
    if len(units) > 1 and "pareto_k" in units:
        caption = f"Beyond {PARETO_K.value}, the approximation misses the tails of a unit's posterior."
        yield Plot("Pareto k", caption, partial(_pareto_plot, pareto_k=units["pareto_k"]))


def _mixing_plot(axes: Axes, units: pd.DataFrame) -> Axes:
    axes.axhline(R_HAT.value, color=plots.INK, linewidth=0.6)
    axes.axvline(ESS.value, color=plots.INK, linewidth=0.6)
    capped = f" (capped at {_LARGEST_SHOWN:g})" if units["r_hat"].max() > _LARGEST_SHOWN else ""
    axes.set(xlabel="bulk effective sample size", ylabel=f"R-hat{capped}")
    fails = (R_HAT.is_missed(units) | ESS.is_missed(units)).to_numpy()
    heights = np.minimum(units["r_hat"].to_numpy(), _LARGEST_SHOWN)
    return plots.flagged_dots(axes, units["ess_bulk"].to_numpy(), heights, fails)


def _pareto_plot(axes: Axes, pareto_k: pd.Series) -> Axes:
    axes.hist(pareto_k.dropna().clip(upper=_LARGEST_SHOWN), bins=40, color=plots.BLUE, rwidth=0.88)
    axes.axvline(PARETO_K.value, color=plots.INK, linewidth=0.6)
    capped = f" (capped at {_LARGEST_SHOWN:g})" if pareto_k.max() > _LARGEST_SHOWN else ""
    axes.set(xlabel=f"Pareto k{capped}", ylabel="units")
    return axes
