"""From STUDY.toml to a folder of tables, a report and a record."""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from countzoo.api.fit import Fit
from countzoo.api.functions import calibrate, compare
from countzoo.checks import comparison
from countzoo.checks.agreement import require_same_data
from countzoo.checks.calibration import result as calibration
from countzoo.checks.findings import Findings
from countzoo.cli.config import Config
from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.record import file_checksums, write_record
from countzoo.cli.study.definition import Stored, read_study
from countzoo.cli.study.one_posterior import with_one_posterior
from countzoo.cli.study.reuse import Shelf
from countzoo.data.identity import data_checksums
from countzoo.errors import CountzooWarning, InputError, listed, located, recorded_warnings, warn
from countzoo.inference.fitting import fit_model
from countzoo.readers.text import decoded_text
from countzoo.report.page import write_page
from countzoo.results.csv_files import write_csv
from countzoo.results.versions import versions

_REPORT, _RECORD = "report.html", "study.json"


def compare_study(path: Path, out: Path, *, overwrite: bool) -> None:
    job = _Job(path, out, comparison.TABLES, overwrite)
    if job.study.compare.one_posterior:
        with job.noting():
            job.study, job.remarks = with_one_posterior(job.study)
    study = job.study
    shelves = {name: Shelf(out, name, config, job.checksums) for name, config in study.configs.items()}
    fits = {name: each.fit for name, each in study.candidates.items() if isinstance(each, Stored)}
    how = dict.fromkeys(fits, "loaded")
    for name, shelf in shelves.items():
        if fit := shelf.reusable():
            fits[name], how[name] = fit, "reused"
            print(f"Reusing {name}", file=sys.stderr)
    require_same_data({name: fit._data for name, fit in fits.items()})
    folders = {name: shelf.folder(overwrite=overwrite) for name, shelf in shelves.items() if name not in fits}
    data = job.load_data(fits) if study.data else None

    failures: dict[str, Exception] = {}
    for name, folder in folders.items():
        print(f"Fitting {name}", file=sys.stderr)
        config = study.configs[name]
        try:
            # A fit keeps its warnings, and the summary shows them under its name.
            with warnings.catch_warnings(action="ignore", category=CountzooWarning):
                fit = Fit(fit_model(config.model, data, config.backend, progress=True))
        except Exception as error:
            failures[name], how[name] = error, "failed"
            job.notes.append(f"{name!r} failed and is left out: {_reason(error)}")
            continue
        shelves[name].store(fit, folder)
        fits[name], how[name] = fit, "fitted"
    if not fits:
        raise _failure(failures, "No candidate could be fitted.")

    fits = {name: fits[name] for name in study.candidates if name in fits}
    with located(f"The fits are kept under {out} for the next run, but cannot be compared"):
        found = compare(fits, study.compare.features, loo=study.compare.loo)
    candidates = {
        name: {"outcome": how[name]}
        | ({"timings": fits[name].timings} if name in fits else {"error": _reason(failures[name])})
        | ({"folder": shelves[name].path} if name in shelves and name in fits else {})
        for name in study.candidates
    }
    record = {"compare": study.compare.stored_options(), "candidates": candidates}
    job.finish(found, record)
    if failures:
        raise _failure(failures, f"The others' results are in {out}.")


def calibrate_study(path: Path, out: Path, *, overwrite: bool) -> None:
    job = _Job(path, out, calibration.TABLES, overwrite)
    options = job.study.calibrate.stored_options()
    candidates: dict[str, Any] = {
        name: (each.model, each.backend.name, each.backend.stored_options())
        if isinstance(each, Config)
        else each.fit
        for name, each in job.study.candidates.items()
    }
    found = calibrate(candidates, job.load_data({}), **options)
    job.finish(found, {"calibrate": options, "shuffling": found._shuffling})
    if found._failures:
        raise _failure(found._failures, f"The other results are in {out}.")


class _Job:
    """What both commands do first and last."""

    def __init__(self, path: Path, out: Path, tables: Iterable[str], overwrite: bool) -> None:
        self._started, self._out = time.perf_counter(), out
        self.notes: list[str] = []
        self.remarks: list[str] = []
        """Sentences that end the verdict."""
        with self.noting():
            self.study, self._text = read_study(path), decoded_text(path)
        self._files = [*(f"{name}.csv" for name in tables), _REPORT, _RECORD]
        self._folder = OutputFolder(out, self._files, overwrite=overwrite)
        self.checksums = file_checksums(self.study.inputs())

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Warnings wait for the summary."""
        with warnings.catch_warnings(action="ignore", category=CountzooWarning), recorded_warnings() as notes:
            yield
        self.notes += notes

    def load_data(self, fits: dict[str, Fit]) -> Any:
        """`fits` must be of these counts."""
        with self.noting():
            data = self.study.load_data()
        counts = data_checksums(data)["counts"]
        if other := [name for name, fit in fits.items() if fit._data.checksums["counts"] != counts]:
            raise InputError(
                f"The stored fit of {listed(other)} is of different observations than [data] in "
                f"{self.study.path}. Give its model instead, so that it is fitted again."
            )
        return data

    def finish(self, found: Findings, record: dict[str, Any]) -> None:
        page = found._page()
        level = "caution" if self.notes and page.level == "good" else page.level
        page = replace(page, verdict=page.verdict + self.remarks)
        page = replace(page, level=level, warnings=self.notes + page.warnings, config=self._text)
        with self._folder.staging(stale=self._files) as stage:
            for name, table in found._tables().items():
                write_csv(table, stage / f"{name}.csv", index=False)
            write_page(stage / _REPORT, "study.html", overwrite=False, study=page)
            general = {
                "versions": versions(
                    *(name for each in self.study.configs.values() for name in each.backend.packages)
                ),
                "inputs": self.checksums,
                "outputs": sorted(file.name for file in stage.iterdir()),
                "seconds": round(time.perf_counter() - self._started, 3),
                "verdict": " ".join(page.verdict),
                "warnings": page.warnings,
            }
            write_record({"config": self.study.resolved(), **record, **general}, stage / _RECORD)
        for message in page.warnings:
            warn(message)
        print(f"{replace(page, warnings=[]).text()}\n\nReport: {self._out / _REPORT}")


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else repr(error)


def _failure(failures: dict[str, Exception], rest: str) -> Exception:
    """Bad input if every failure was."""
    for name, error in failures.items():
        if not isinstance(error, InputError):
            error.add_note(f"That was the candidate {name!r}. {rest}")
            return error
    return InputError(" ".join(f"{name!r} failed: {error}" for name, error in failures.items()) + f" {rest}")
