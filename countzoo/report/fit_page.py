"""A fit as one HTML file that needs no network, and as a notebook shows it."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countzoo.checks.diagnosis import diagnose
from countzoo.checks.null_shuffles import check_shuffles
from countzoo.checks.predictive import check_predictions
from countzoo.engine.files import check_free
from countzoo.protocol import FILTERED
from countzoo.report.fit_plots import plots_of
from countzoo.report.methods import methods_of
from countzoo.report.page import render, write_page
from countzoo.results.config_text import config_sections, toml_text
from countzoo.results.fit_data import FitData
from countzoo.results.overview import FDR_LEVEL, count_calls, strongest_first
from countzoo.results.priors_in_words import priors_sentences

_MOST_ROWS, _MOST_COLUMNS, _NOTEBOOK_ROWS = 50_000, 32, 5
FILES_TO_NAME = {"counts": "counts.tsv", "samples": "samples.csv"}


def write_report(path: str | PathLike[str], fit: FitData, *, overwrite: bool, shuffles: bool) -> None:
    check_free(Path(path), overwrite=overwrite)
    predictive = check_predictions(fit)
    table, table_note = results_to_show(fit.results)
    write_page(
        path,
        "report.html",
        overwrite=overwrite,
        overview=_overview(fit),
        diagnosis=diagnose(fit, predictive, check_shuffles(fit) if shuffles else None),
        plots=plots_of(fit),
        predictive=predictive,
        table=table,
        table_note=table_note,
        methods=methods_of(fit),
        code=fit.model.methods(fit.state, bayesian=fit.backend.bayesian).code,
        config=toml_text(fit.config or config_sections(FILES_TO_NAME, fit.model, fit.backend)),
    )


def notebook_html(fit: FitData) -> str:
    top = _informative(strongest_first(fit.results).head(_NOTEBOOK_ROWS)).iloc[:, :12]
    return render(
        "notebook.html",
        diagnosis=diagnose(fit),
        overview=_overview(fit),
        top=top,
        priors=priors_sentences(fit),
    )


def results_to_show(results: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """As much of the table as a page can hold, and what is missing from it."""
    table, note = _informative(strongest_first(results)), ""
    if len(table) > _MOST_ROWS:
        # Every feature keeps its best row while there is room, so that a search finds it.
        priority = table["feature"].duplicated().to_numpy() + 2 * (table["status"] == FILTERED).to_numpy()
        table = table.iloc[np.sort(np.argsort(priority, kind="stable")[:_MOST_ROWS])]
        note += f" Only {_MOST_ROWS:,} of {len(results):,} rows are here: "
        note += "each feature's best, then the strongest."
    if table.shape[1] > _MOST_COLUMNS:
        note += f" Only the first {_MOST_COLUMNS} of {table.shape[1]:,} columns are here."
    return table.iloc[:, :_MOST_COLUMNS], note and f"{note} The results table has them all."


def _informative(results: pd.DataFrame) -> pd.DataFrame:
    names = results.get("contrast", [])
    if "contrast" in results and results["contrast"].nunique() == 1 and len(count_calls(results)):
        results = results.drop(columns="contrast")  # The table of calls names it.
    if "direction" in results and set(results["direction"]) <= set(names):
        results = results.drop(columns="direction")  # The contrast's name says it.
    return results.dropna(axis="columns", how="all")


def _overview(fit: FitData) -> dict[str, Any]:
    calls = count_calls(fit.results).rename_axis("contrast").reset_index()
    signed = (calls["up"] + calls["down"] > 0) | (calls["called"] == 0)
    calls[["up", "down"]] = calls[["up", "down"]].where(signed, axis="index")
    statuses = fit.results["status"].value_counts().rename("rows").reset_index()
    return {
        "fit": fit,
        "from_config": fit.config is not None,
        "features": fit.results["feature"].nunique(),
        "fdr_level": FDR_LEVEL,
        "calls": calls.dropna(axis="columns", how="all"),
        "statuses": statuses.assign(
            meaning=[fit.model.statuses[name].meaning for name in statuses["status"]]
        ),
    }
