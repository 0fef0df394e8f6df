"""Simulation-based calibration of every exact sampler.

python -m benchmarks.sbc FOLDER [CELL ...] [--replicates N] [--seed N]

Each cell's ranks are saved in FOLDER as it ends. The table and sbc.png show all the cells saved there.
Without cells, those that are not yet saved are run.
"""

import argparse
import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.sbc import experiments
from benchmarks.sbc.ranks import GRID, band, counts_below, fractional_ranks, p_value, smallest_tails
from countzoo.engine.chunks import Execution, executing
from countzoo.inference import BACKENDS
from countzoo.models import MODELS
from countzoo.protocol import Arrays

SAMPLER = {"num_chains": 2, "num_warmup": 150, "num_samples": 200, "max_reruns": 1}
SAMPLERS = {
    f"{model}-{backend}": (getattr(experiments, model), backend)
    for model in MODELS.names
    for backend in ("nuts", "gibbs")
    if model != "custom" and backend in MODELS[model].backends
}
CELLS = SAMPLERS | {
    "control-wrong-prior": (experiments.misdeclared("dispersion", 1.5), "nuts"),
    "control-counted-twice": (experiments.misdeclared("weights", 2), "nuts"),
    "control-counts-ignored": (experiments.misdeclared("weights", 0), "nuts"),
}
LEVEL = 0.05 / len(SAMPLERS)
"""A cell fails below this p-value, so that exact samplers all pass in at least 95% of studies."""

Result = dict[str, Any]


def run(cell: str, replicates: int, seed: int) -> Result:
    started, random = time.process_time(), np.random.default_rng(seed)
    simulate, backend = CELLS[cell]
    experiment = simulate(random, replicates)
    posterior = BACKENDS[backend](seed=seed, **SAMPLER).fit(experiment.problem)
    draws = posterior.draws | experiment.recover(posterior.draws)
    # The truth goes first, rounded as the draws are, so that equal values tie.
    sites = {
        name: np.hstack([true, draws[name].reshape(replicates, -1, *true.shape[2:])], dtype="f4").astype(
            float
        )
        for name, true in experiment.truth.items()
    }
    ranks = {
        name: fractional_ranks(
            values[:, 0], values[:, 1:].reshape(replicates, SAMPLER["num_chains"], -1), random
        )
        for name, values in scalars(
            sites | {"log_likelihood": experiment.log_likelihood(sites).sum(-1)}
        ).items()
    }
    return {
        "ranks": {name: values.tolist() for name, values in ranks.items()},
        "converged": posterior.converged.tolist(),
        "diagnostics": {name: values.tolist() for name, values in posterior.diagnostics.items()},
        "cpu": time.process_time() - started,
    }


def scalars(sites: Arrays) -> Arrays:
    return {
        f"{name}{list(index) or ''}": values[:, :, *index]
        for name, values in sites.items()
        for index in np.ndindex(values.shape[2:])
    }


def print_table(results: dict[str, Result]) -> None:
    print("| Cell | Replicates | Not converged | Quantities | Least uniform | p | Verdict | CPU s |")
    print("|---" * 8 + "|")
    for cell, result in results.items():
        ranks, converged = np.array(list(result["ranks"].values())), result["converged"]
        worst, p = list(result["ranks"])[smallest_tails(ranks).argmin()], p_value(ranks)
        print(
            f"| {cell} | {len(converged)} | {converged.count(False)} | {len(ranks)} | `{worst}` | {p:.2g} "
            f"| {'fails' if p < LEVEL else 'passes'} | {result['cpu']:.0f} |"
        )


def plot(results: dict[str, Result], path: Path) -> None:
    rows = math.ceil(len(results) / 5)
    figure = Figure(figsize=(10, 0.4 + 1.5 * rows), layout="constrained")
    for place, (cell, result) in enumerate(results.items(), start=1):
        ranks, axes = np.array(list(result["ranks"].values())), figure.add_subplot(rows, 5, place)
        lower, upper = band(*ranks.shape, LEVEL)
        axes.fill_between(GRID, lower - GRID, upper - GRID, color="0.88", linewidth=0)
        departures = counts_below(ranks) / ranks.shape[1] - GRID
        axes.plot(GRID, departures[:-1].T, color="C0", linewidth=0.6)
        axes.plot(GRID, departures[-1], color="C1", linewidth=1.2)
        axes.set_title(cell, fontsize=9)
        axes.set_xticks([0, 0.5, 1])
        axes.tick_params(labelsize=7)
    figure.supxlabel("Fractional rank of the truth", fontsize=9)
    figure.supylabel("ECDF less the uniform's", fontsize=9)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cells", nargs="*", help="\n".join(CELLS))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_intermixed_args()
    if unknown := [cell for cell in options.cells if cell not in CELLS]:
        parser.error(f"There is no cell {unknown[0]}. Choose from {', '.join(CELLS)}.")
    if options.replicates < 20:
        parser.error("--replicates must be 20 or more.")

    options.folder.mkdir(parents=True, exist_ok=True)
    paths = {cell: options.folder / f"{cell}.json" for cell in CELLS}
    with executing(Execution(progress=True)):
        for cell in options.cells or [cell for cell in CELLS if not paths[cell].exists()]:
            paths[cell].write_text(json.dumps(run(cell, options.replicates, options.seed)))
    results = {cell: json.loads(path.read_text()) for cell, path in paths.items() if path.exists()}
    print_table(results)
    plot(results, options.folder / "sbc.png")


if __name__ == "__main__":
    main()
