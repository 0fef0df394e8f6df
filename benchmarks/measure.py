"""Wall time, CPU time and peak memory of a whole process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak_mb: float
    output: str


def measure(command: Sequence[object], cache: Path | None = None) -> Cost:
    """`cache` is countzoo's compilation cache; without one the process starts cold."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {"COUNTZOO_CACHE_DIR": str(cache or empty)}
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), env=environment, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - started
        output.seek(0)
        if status:
            sys.exit(f"{command} failed:\n{output.read()}")
        return Cost(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output.read())


def median(costs: Sequence[Cost]) -> Cost:
    wall, cpu, peak = (statistics.median(cost[field] for cost in costs) for field in range(3))
    return Cost(wall, cpu, peak, costs[-1].output)


def countzoo_run(config: Path, out: Path, *flags: str) -> list[object]:
    return [sys.executable, "-m", "countzoo", "run", config, "--out", out, "--overwrite", *flags]


def print_costs(costs: dict[str, Cost]) -> None:
    print("| Run | Wall s | CPU s | Peak MB |\n|---|---|---|---|")
    for name, cost in costs.items():
        print(f"| {name} | {cost.wall:.1f} | {cost.cpu:.1f} | {cost.peak_mb:.0f} |")
