"""`countzoo run`: check the config, read, fit, write."""

from dataclasses import replace
from pathlib import Path

from countzoo.api.fit import Fit
from countzoo.api.split_fit import as_fit
from countzoo.cli.config import read_config
from countzoo.cli.record import begin_record
from countzoo.cli.run_folder import REPORT, RESULTS, RunFolder
from countzoo.errors import listed, recorded_warnings
from countzoo.inference.splitting import fit_data
from countzoo.results.overview import FDR_LEVEL, count_calls
from countzoo.results.split_data import NOT_FITTED, with_subset_in_contrast
from countzoo.results.spreadsheets import formula_like
from countzoo.timing import timed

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
    shuffles: bool = True,
) -> Fit:
    timings: dict[str, float] = {}
    with recorded_warnings():
        config = read_config(path, backend, overrides)
        folder = RunFolder(out, report=report, shuffles=shuffles, overwrite=overwrite, resume=resume)
        record = begin_record(path, config)
        if fit := folder.finished_fit(record, config.pipes()):
            return fit
        with folder.in_progress(record):
            with timed(timings, "read"):
                data = config.data.load(needs_counts=config.model.needs_counts)
            fitted = fit_data(config.model, data, config.backend, config.data.split_by, progress=True)
            fit = as_fit(replace(fitted, config=config.resolved()))
            failure = folder.write(fit, record, timings | fit.timings)
    if failure:
        failure.add_note(f"Only the report failed: the results and the fit are in {out}.")
        raise failure
    return fit


def describe_run(fit: Fit, out: Path, *, report: bool) -> str:
    results = fit.results()
    statuses = ", ".join(f"{count:,} {status}" for status, count in results["status"].value_counts().items())
    seconds = sum(fit.timings.values())
    lines = [f"Fitted {fit.model.name} by {fit.backend.name} in {seconds:.1f} s: {statuses}."]
    calls = count_calls(with_subset_in_contrast(results[results["status"] != NOT_FITTED]))
    for row in calls.head(_CONTRASTS_PRINTED).itertuples():
        directions = f" ({row.up:,} up, {row.down:,} down)" if row.up or row.down else ""
        lines.append(f"  {row.Index}: {row.called:,} of {row.tested:,} called at FDR {FDR_LEVEL}{directions}")
    if (more := len(calls) - _CONTRASTS_PRINTED) > 0:
        lines.append(f"  and {more:,} more contrast{'s' * (more > 1)}")
    lines.append(f"Results: {out / RESULTS}")
    if risky := formula_like(results):
        lines.append(f"  A spreadsheet would take {listed(risky, 3)} for a formula: use `countzoo export`.")
    if report:
        lines.append(f"Report:  {out / REPORT}")
    return "\n".join(lines)
