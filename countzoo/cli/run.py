"""`countzoo run`: from a config to a folder of results, with a record of how they were made."""

import hashlib
import json
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from countzoo import api
from countzoo.cli import resumption
from countzoo.cli.config import Config, read_config
from countzoo.cli.output_folder import OutputFolder
from countzoo.errors import InputError, listed, reading, recorded_warnings
from countzoo.readers.read import files_in
from countzoo.results.csv_files import write_csv
from countzoo.results.fit import Fit
from countzoo.results.overview import FDR_LEVEL, count_calls
from countzoo.results.spreadsheets import formula_like
from countzoo.results.versions import versions

_RESULTS, _REPORT, _RECORD, _ESTIMATES = "results.csv", "report.html", "run.json", "estimates"
_CONTRASTS_PRINTED = 10


def run_config(
    path: Path,
    out: Path,
    backend: str | None,
    overrides: list[str],
    *,
    report: bool,
    overwrite: bool,
    resume: bool = False,
) -> Fit:
    with recorded_warnings():
        config = read_config(path, backend, overrides)
        unfinished = resume and resumption.is_started(out)
        finished = _earlier_record(out) if resume and not unfinished else None
        if unfinished or finished:
            _require_no_pipes(config, out)
        if finished:
            return _finished_fit(finished, _record(path, config), out, report=report)
        # The names of the estimates are known only after the fit, so any table there might be hit.
        names = [_RESULTS, _RECORD, api.FIT_FILE, *_tables_in_estimates(out), *([_REPORT] if report else [])]
        folder, record = OutputFolder(out, names, overwrite=overwrite or unfinished), _record(path, config)
        with resumption.resumable(out, _identity(record), resume=resume, overwrite=overwrite):
            fit, failure = _fit_and_write(config, folder, record, report=report, stale=_earlier_outputs(out))
    if failure:
        failure.add_note(f"Only the report failed: the results and the fit are in {out}.")
        raise failure
    return fit


def _record(path: Path, config: Config) -> dict[str, Any]:
    return {
        "config": config.resolved(),
        "seed": config.backend.seed,
        "versions": versions(*config.backend.packages),
        "inputs": file_checksums([path, *(file for _, _, file in config.inputs())]),
    }


def _identity(record: dict[str, Any]) -> dict[str, Any]:
    return resumption.identity_of(json.loads(_as_json(record)))


def _require_no_pipes(config: Config, out: Path) -> None:
    if pipes := [key for _, key, file in config.inputs() if not (file.is_file() or file.is_dir())]:
        raise InputError(
            f"Cannot resume the run in {out}: {listed(pipes)} comes through a pipe, so nothing shows that it "
            "is unchanged. Start again with --overwrite in place of --resume; only files allow resuming."
        )


def _finished_fit(earlier: dict[str, Any], record: dict[str, Any], out: Path, *, report: bool) -> Fit:
    """Of the same run, which ended well. All that may be left to do is its report."""
    resumption.require_same(resumption.identity_of(earlier), _identity(record), out)
    if gone := [name for name in (_RESULTS, api.FIT_FILE) if not (out / name).is_file()]:
        raise InputError(
            f"The run in {out} has ended, but the folder no longer has {listed(gone)}. "
            "Fit again with --overwrite in place of --resume."
        )
    fit = api.load(out)
    if report and not (out / _REPORT).exists():
        fit.report(out / _REPORT)
    return fit


def _fit_and_write(
    config: Config, folder: OutputFolder, record: dict[str, Any], *, report: bool, stale: list[str]
) -> tuple[Fit, Exception | None]:
    """Also returns why the report could not be made, if it could not."""
    timings: dict[str, float] = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        timings[stage] = round(time.perf_counter() - started, 3)

    with timed("read"):
        data = config.data.load(needs_counts=config.model.needs_counts)
    fit = api.fit(config.model, data, config.backend.name, **config.backend.stored_options())
    fit = replace(fit, _config=_with_absolute_paths(config.resolved()))
    timings |= fit.timings

    failure, warnings = None, list(fit.warnings)
    with folder.staging(stale, locked=True) as stage:
        with timed("write"):
            _write_fit(fit, stage)
        if report:
            try:
                with timed("report"):
                    fit.report(stage / _REPORT)
            except Exception as error:  # The fit may have taken hours, and is good without a report.
                failure = error
                warnings.append(f"The report could not be made: {error!r}")
        outputs = [name for name in (_RESULTS, _REPORT, api.FIT_FILE) if (stage / name).exists()]
        record |= {"outputs": outputs + _tables_in_estimates(stage), "timings": timings, "warnings": warnings}
        write_record(record, stage / _RECORD)
    return fit, failure


def describe_run(fit: Fit, out: Path, *, report: bool) -> str:
    results = fit.results()
    statuses = ", ".join(f"{count:,} {status}" for status, count in results["status"].value_counts().items())
    seconds = sum(fit.timings.values())
    lines = [f"Fitted {fit.model.name} by {fit.backend.name} in {seconds:.1f} s: {statuses}."]
    calls = count_calls(results)
    for row in calls.head(_CONTRASTS_PRINTED).itertuples():
        directions = f" ({row.up:,} up, {row.down:,} down)" if row.up or row.down else ""
        lines.append(f"  {row.Index}: {row.called:,} of {row.tested:,} called at FDR {FDR_LEVEL}{directions}")
    if (more := len(calls) - _CONTRASTS_PRINTED) > 0:
        lines.append(f"  and {more:,} more contrast{'s' * (more > 1)}")
    lines.append(f"Results: {out / _RESULTS}")
    if risky := formula_like(results):
        lines.append(f"  A spreadsheet would take {listed(risky, 3)} for a formula: use `countzoo export`.")
    if report:
        lines.append(f"Report:  {out / _REPORT}")
    return "\n".join(lines)


def write_record(record: dict[str, Any], path: Path) -> None:
    path.write_text(_as_json(record) + "\n", encoding="utf-8")


def _as_json(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=2, allow_nan=False, default=lambda path: str(path.absolute()))


def _with_absolute_paths(value: Any) -> Any:
    """So that the report's config runs from any folder."""
    if isinstance(value, dict):
        return {key: _with_absolute_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_absolute_paths(item) for item in value]
    return value.absolute() if isinstance(value, Path) else value


def _write_fit(fit: Fit, folder: Path) -> None:
    fit.save(folder / api.FIT_FILE)
    write_csv(fit.results(), folder / _RESULTS, index=False)
    (folder / _ESTIMATES).mkdir()
    for name, table in fit.estimates().items():
        write_csv(table, folder / _ESTIMATES / f"{name}.csv", index=True)


def file_checksums(paths: Iterable[Path]) -> dict[str, dict[str, str]]:
    """Of each file, and of a folder's input files. A pipe gets none, as it can be read only once."""
    checksums = {}
    for path in paths:
        with reading(path):
            for file in filter(Path.is_file, files_in(path) if path.is_dir() else [path]):
                with file.open("rb") as stream:
                    digest = hashlib.file_digest(stream, "sha256")
                checksums[str(file.absolute())] = {"sha256": digest.hexdigest()}
    return checksums


def _tables_in_estimates(folder: Path) -> list[str]:
    return sorted(f"{_ESTIMATES}/{file.name}" for file in folder.glob(f"{_ESTIMATES}/*.csv"))


def _earlier_record(out: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((out / _RECORD).read_bytes())
        return {key: record[key] for key in ("config", "versions", "inputs")} | {
            "outputs": set(record["outputs"])
        }
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _earlier_outputs(out: Path) -> list[str]:
    """What describes an earlier run and may not be written again. Its record tells ours from the user's."""
    if record := _earlier_record(out):
        return [_REPORT, *record["outputs"].intersection(_tables_in_estimates(out))]
    return [_REPORT] if (out / api.FIT_FILE).exists() else []
