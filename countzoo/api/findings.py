"""What the checks found, able to show itself in a notebook and as a page."""

from os import PathLike

from countzoo.checks import comparison, diagnosis, findings
from countzoo.checks.calibration import result
from countzoo.report.page import render, write_page


class Diagnosis(diagnosis.Diagnosis):
    def _repr_html_(self) -> str:
        return render("notebook.html", diagnosis=self, overview=None)


class _Study(findings.Findings):
    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report."""
        write_page(path, "study.html", overwrite=overwrite, study=self._page())

    def _repr_html_(self) -> str:
        return render("study_summary.html", study=self._page())


class Comparison(comparison.Comparison, _Study):
    pass


class Calibration(result.Calibration, _Study):
    pass


# `help` shows a class's own text only.
for _face in (Diagnosis, Comparison, Calibration):
    _face.__doc__ = _face.__bases__[0].__doc__
