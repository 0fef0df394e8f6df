"""Times a job's fit within one process, checks it, and prints both as JSON. Arguments: job, shared, work."""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import countzoo as cz
from benchmarks.suite.job import Folders, job_named
from countzoo.cli.config import read_config

_LONG = 10.0
"""Wall seconds beside which loading the programs is nothing, so that a first fit can stand."""


def main(name: str, shared: str, work: str) -> None:
    warnings.simplefilter("ignore", cz.CountzooWarning)
    job, config = job_named(name), read_config(Path(work, "config.toml"), None, [])
    data = config.data.load(needs_counts=config.model.needs_counts)
    runs: list[tuple[float, float]] = []
    while len(runs) < 8 and sum(wall for wall, _ in runs) < _LONG:
        wall, cpu = time.perf_counter(), time.process_time()
        fit = cz.fit(config.model, data, config.backend.name, **config.backend.stored_options())
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = map(statistics.median, zip(*runs[1:] or runs, strict=True))
    finding, passed = job.check(Folders(Path(shared), Path(work)), fit)
    print(json.dumps([[wall, cpu, float(job.amount(fit))], [finding, bool(passed)]]))


if __name__ == "__main__":
    main(*sys.argv[1:])
