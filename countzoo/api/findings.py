"""What the checks found, able to show itself in a notebook and as a page."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING

from countzoo.checks import comparison, diagnosis, findings
from countzoo.checks.calibration import result
from countzoo.protocol import Plot
from countzoo.report.named_plots import draw_named
from countzoo.report.page import render, write_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Diagnosis(diagnosis.Diagnosis):
    def _repr_html_(self) -> str:
        return render("notebook.html", diagnosis=self, overview=None)


class _Study(findings.Findings):
    def plot(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw one of the report's plots, and return its axes.

        Args:
            name: One of `plot_titles()` or its start, in any case; by default the first.
            ax: Where to draw; by default, in a new pyplot figure.
        """
        return draw_named(self._plots(), name, ax)

    def plot_titles(self) -> list[str]:
        """The plots that there are."""
        return [plot.title for plot in self._plots()]

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report."""
        write_page(path, "study.html", overwrite=overwrite, study=self._page())

    def _plots(self) -> list[Plot]:
        """The time is the least of the findings, so it is never the default."""
        return sorted(self._page().plots, key=lambda plot: plot.title == "Time")

    def _repr_html_(self) -> str:
        return render("study_summary.html", study=self._page())


class Comparison(comparison.Comparison, _Study):
    pass


class Calibration(result.Calibration, _Study):
    pass


# `help` shows a class's own text only.
for _face in (Diagnosis, Comparison, Calibration):
    _face.__doc__ = _face.__bases__[0].__doc__
