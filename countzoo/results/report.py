"""A fit as one HTML file that needs no network."""

from __future__ import annotations

import base64
import io
import math
import textwrap
from collections.abc import Iterable
from os import PathLike
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from countzoo._version import __version__
from countzoo.protocol import FILTERED, STATUSES, Plot
from countzoo.results.files import replacing
from countzoo.results.overview import FDR_LEVEL, count_calls, strongest_first
from countzoo.results.plots import GREY, INK

if TYPE_CHECKING:
    from countzoo.results.fit import Fit

_TOP_ROWS, _TOP_COLUMNS = 25, 12


def write_report(path: str | PathLike[str], fit: Fit, plots: Iterable[Plot], *, overwrite: bool) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("countzoo.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "option": _option, "png": _png}
    with replacing(path, overwrite=overwrite) as partial:
        results = fit.results()
        ranked = strongest_first(results)
        page = environment.get_template("report.html").render(
            fit=fit,
            version=__version__,
            features=results["feature"].nunique(),
            statuses=results["status"].value_counts(),
            meanings=STATUSES,
            fdr_level=FDR_LEVEL,
            calls=count_calls(results),
            plots=list(plots),
            ranked=ranked is not None,
            top=_top_rows(results[results["status"] != FILTERED] if ranked is None else ranked),
        )
        partial.write_text(page, encoding="utf-8")


def _top_rows(results: pd.DataFrame) -> pd.DataFrame:
    if "contrast" in results and results["contrast"].nunique() == 1:
        results = results.drop(columns="contrast")
    return results.head(_TOP_ROWS).dropna(axis="columns", how="all").iloc[:, :_TOP_COLUMNS]


def _png(plot: Plot) -> str:
    """In base64. A bitmap stays small however many points there are."""
    figure = Figure(figsize=(5.4, 3.7), dpi=160, layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9)
    plot.draw(axes)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi="figure", metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float) and math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 or value.is_integer() else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _option(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        return f"a table of {len(value):,} rows and {len(value.columns):,} columns"
    return "not set" if value is None else textwrap.shorten(str(value), 400, placeholder=" …")
