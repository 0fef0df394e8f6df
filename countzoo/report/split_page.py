"""The fits of all subsets as one page: an overview, and a short section for each."""

from __future__ import annotations

from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.checks.diagnosis import Diagnosis
from countzoo.checks.subsets import combined, diagnose_each
from countzoo.engine.files import check_free
from countzoo.errors import IN_METHODS, listed
from countzoo.protocol import Plot
from countzoo.report.fit_page import FILES_TO_NAME, results_to_show
from countzoo.report.fit_plots import plots_of
from countzoo.report.methods import methods_of
from countzoo.report.page import render, write_page
from countzoo.results import plots
from countzoo.results.config_text import config_sections, toml_text
from countzoo.results.overview import FDR_LEVEL, count_calls
from countzoo.results.split_data import SplitData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTS, _PLOTS_EACH, _MOST_BARS, _LONGEST_NAME = 24, 2, 60, 40
_VERDICTS = {"good": "no problem found", "caution": "use with care", "bad": "do not rely on it"}


def write_report(path: str | PathLike[str], split: SplitData, *, overwrite: bool, shuffles: bool) -> None:
    check_free(Path(path), overwrite=overwrite)
    found = diagnose_each(split, predictive=True, shuffles=shuffles)
    overview = _overview(split, found)
    ranked = _most_called_first(split)
    pictured = ranked[: _MOST_PLOTS // _PLOTS_EACH]
    own_plots = split.each(lambda name, fit: plots_of(fit)[:_PLOTS_EACH] if name in pictured else [])
    methods = split.each(lambda name, fit: methods_of(fit))
    # The one that had to leave out the least.
    typical = min(ranked, key=lambda name: len(split.subsets[name].gaps.constant))
    sections = [
        {
            "name": name,
            "diagnosis": diagnosis,
            "verdict": _VERDICTS[diagnosis.verdict],
            "calls": count_calls(split.fits[name].results).rename_axis("contrast").reset_index(),
            "plots": own_plots[name],
            "methods": [each for each in methods[name].sentences if each not in methods[typical].sentences],
        }
        for name, diagnosis in found.items()
    ]
    table, table_note = results_to_show(split.results)
    fit, data = split.fits[typical], FILES_TO_NAME | {"split_by": split.column}
    write_page(
        path,
        "split_report.html",
        overwrite=overwrite,
        split=split,
        diagnosis=combined(split, found),
        overview=overview,
        fdr_level=FDR_LEVEL,
        contrasts=listed(count_calls(split.results).index),
        plots=overview_plots(split),
        sections=sections,
        pictured=len(pictured),
        table=table[["feature", *table.columns.drop("feature")]],
        table_note=table_note,
        disclosures=[
            each.removesuffix(IN_METHODS) for each in split.common_warnings if each.endswith(IN_METHODS)
        ],
        typical=typical,
        methods=methods[typical],
        code=fit.model.methods(fit.state, bayesian=fit.backend.bayesian).code,
        config=toml_text(split.config or config_sections(data, split.model, split.backend)),
    )


def notebook_html(split: SplitData) -> str:
    found = diagnose_each(split, predictive=False, shuffles=False)
    values: dict[str, Any] = {"diagnosis": combined(split, found), "overview": _overview(split, found)}
    return render("split_notebook.html", split=split, **values)


def overview_plots(split: SplitData) -> list[Plot]:
    table = split.overview()
    size = "cells" if "cells" in table else "samples"
    table = table.sort_values(size, ascending=False, kind="stable").head(_MOST_BARS)
    only = f" Only the {_MOST_BARS} largest are here." * (len(split.subsets) > _MOST_BARS)
    inches = (5.4, max(2.2, 0.9 + 0.19 * len(table)))
    sizes = Plot(
        "Sizes", f"A grey subset has no fit.{only}", partial(_sizes_plot, sizes=table, of=size), inches
    )
    if "called" not in table:
        return [sizes]
    caption = (
        f"At FDR {FDR_LEVEL}, the largest subset first. More cells give more power, so more calls need not "
        f"mean a stronger response.{only}"
    )
    return [Plot("Calls", caption, partial(_calls_plot, calls=table), inches), sizes]


def _overview(split: SplitData, found: dict[str, Diagnosis]) -> pd.DataFrame:
    table = split.overview().drop(columns=["status", "reason"])
    table["verdict"] = [
        _VERDICTS[found[name].verdict] if name in found else f"not fitted: {subset.reason}"
        for name, subset in split.subsets.items()
    ]
    return table.reset_index()


def _most_called_first(split: SplitData) -> list[str]:
    return sorted(split.fits, key=lambda name: -count_calls(split.fits[name].results)["called"].sum())


def _calls_plot(axes: Axes, calls: pd.DataFrame) -> Axes:
    called, up, down = calls[["called", "up", "down"]].fillna(0).to_numpy(float).T
    places, left = _name_rows(axes, calls.index), np.zeros(len(calls))
    kinds = {
        "up": (up, plots.ORANGE),
        "down": (down, plots.BLUE),
        "unsigned": (called - up - down, plots.INK),
    }
    for name, (counts, colour) in kinds.items():
        if counts.any():
            axes.barh(places, counts, left=left, color=colour, label=name)
            left = left + counts
    for place in places[calls["called"].isna()]:
        axes.text(0, place, " not fitted", va="center", fontsize=8, color=plots.GREY)
    if called.any():
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=8)
    axes.set(xlabel="calls", xlim=(0, 1.05 * max(called.max(), 1)))
    axes.locator_params(axis="x", nbins=6, integer=True)
    return axes


def _sizes_plot(axes: Axes, sizes: pd.DataFrame, of: str) -> Axes:
    colours = np.where(sizes["reason"] == "", plots.BLUE, plots.GREY).tolist()
    axes.barh(_name_rows(axes, sizes.index), sizes[of], color=colours)
    axes.set(xlabel=of)
    axes.locator_params(axis="x", nbins=6, integer=True)
    return axes


def _name_rows(axes: Axes, names: pd.Index) -> np.ndarray:
    places = np.arange(len(names))
    labels = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in names]
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return places
