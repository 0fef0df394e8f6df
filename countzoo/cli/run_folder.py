"""The folder of one run: what an earlier run left there, and the files of this one."""

import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from countzoo.api.fit import Fit
from countzoo.cli import resumption
from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.own_models import load_fit
from countzoo.cli.record import write_record
from countzoo.errors import InputError, listed
from countzoo.results.csv_files import write_csv
from countzoo.results.parquet_files import write_parquet
from countzoo.results.storage import FIT_FILE
from countzoo.timing import timed

RESULTS, REPORT, _RECORD, _ESTIMATES = "results.csv", "report.html", "run.json", "estimates"
_LONG_RESULTS, _LONG = "results.parquet", 500_000
"""A table of more rows is written as Parquet too."""


class RunFolder:
    def __init__(self, path: Path, *, report: bool, shuffles: bool, overwrite: bool, resume: bool) -> None:
        """Refuses at once what could not be written."""
        self._path = path
        self._report, self._shuffles = report, shuffles
        self._overwrite, self._resume = overwrite, resume
        self._unfinished = resume and resumption.is_started(path)
        self._earlier = _earlier_record(path)
        self._finished = bool(resume and self._earlier and not self._unfinished)
        if not self._finished:
            # The names of the estimates are known only after the fit, so any table there might be hit.
            names = [
                RESULTS,
                _LONG_RESULTS,
                _RECORD,
                FIT_FILE,
                *_tables_in(self._path),
                *[REPORT] * self._report,
            ]
            self._output = OutputFolder(self._path, names, overwrite=self._overwrite or self._unfinished)

    def finished_fit(self, record: dict[str, Any], pipes: list[str]) -> Fit | None:
        """Under --resume, that of the same run if it ended well. All that may be left to do is its report."""
        if pipes and (self._unfinished or self._finished):
            raise InputError(
                f"Cannot resume the run in {self._path}: {listed(pipes)} comes through a pipe, so nothing "
                "shows that it is unchanged. Start again with --overwrite in place of --resume; only files "
                "allow resuming."
            )
        if not (self._finished and self._earlier):
            return None
        identity = record["identity"]
        # Release 0.1 recorded none.
        before = self._earlier.get("identity", identity | {"the version of countzoo": "0.1.0"})
        resumption.require_same(before, identity, self._path)
        if gone := [name for name in (RESULTS, FIT_FILE) if not (self._path / name).is_file()]:
            raise InputError(
                f"The run in {self._path} has ended, but the folder no longer has {listed(gone)}. "
                "Fit again with --overwrite in place of --resume."
            )
        fit = load_fit(self._path)
        if self._report and not (self._path / REPORT).exists():
            fit.report(self._path / REPORT, shuffles=self._shuffles)
        return fit

    def in_progress(self, record: dict[str, Any]) -> AbstractContextManager[None]:
        """Within it, progress is saved for --resume."""
        return resumption.resumable(
            self._path, record["identity"], resume=self._resume, overwrite=self._overwrite
        )

    def write(self, fit: Fit, record: dict[str, Any], timings: dict[str, float]) -> Exception | None:
        """Returns why the report could not be made, if it could not."""
        failure, warnings = None, list(fit.warnings)
        with self._output.staging(self._stale(), locked=True) as stage:
            with timed(timings, "write"):
                _write_fit(fit, stage)
            if self._report:
                try:
                    with timed(timings, "report"):
                        fit.report(stage / REPORT, shuffles=self._shuffles)
                except Exception as error:  # The fit may have taken hours, and is good without a report.
                    failure = error
                    warnings.append(f"The report could not be made: {error!r}")
            outputs = [name for name in (RESULTS, _LONG_RESULTS, REPORT, FIT_FILE) if (stage / name).exists()]
            ending = {"outputs": outputs + _tables_in(stage), "timings": timings, "warnings": warnings}
            write_record(record | ending, stage / _RECORD)
        return failure

    def _stale(self) -> list[str]:
        """What describes an earlier run and may not be written again. Its record tells which is ours."""
        if self._earlier:
            return [REPORT, *self._earlier["outputs"].intersection([_LONG_RESULTS, *_tables_in(self._path)])]
        return [REPORT] if (self._path / FIT_FILE).exists() else []


def _write_fit(fit: Fit, folder: Path) -> None:
    fit.save(folder / FIT_FILE)
    write_csv(results := fit.results(), folder / RESULTS, index=False)
    if len(results) > _LONG:
        write_parquet(results, folder / _LONG_RESULTS)
    (folder / _ESTIMATES).mkdir()
    for name, table in fit.estimates().items():
        write_csv(table, folder / _ESTIMATES / f"{name}.csv", index=True)


def _tables_in(folder: Path) -> list[str]:
    return sorted(f"{_ESTIMATES}/{file.name}" for file in folder.glob(f"{_ESTIMATES}/*.csv"))


def _earlier_record(folder: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        return record | {"outputs": set(record["outputs"])} if {"config", "inputs"} <= set(record) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
