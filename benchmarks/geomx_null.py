"""How often `background` calls a target without signal, in closed form and under the posterior.

python -m benchmarks.geomx_null ../shared

With complete counts, the level and the spread depend on the negatives' totals alone. So each experiment is
one ROI of totals, and `gibbs` fits all of them at once.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from countzoo.inference import BACKENDS
from countzoo.models.geomx.background import declaration
from countzoo.models.geomx.background.predictive import predictive_p_values
from countzoo.models.geomx.background.updates import Sweep
from countzoo.models.geomx.background_test import calibrated_p_values
from countzoo.models.geomx.negatives import module_levels
from countzoo.protocol import Problem

LEVEL, SPREAD = 400, 0.05
EXPERIMENTS = {8: 400, 137: 48}
"""By the number of negatives. With few, the rate varies more between experiments."""
CUTOFFS = np.array([0.05, 0.001])


def p_values(negatives: np.ndarray, totals: np.ndarray, probes: np.ndarray) -> Iterator[np.ndarray]:
    """For each row of `negatives` and `totals`: the closed form's p-values, and then the posterior's."""
    count, size = negatives.shape
    problem = Problem(
        declaration.negatives,
        np.arange(count).astype(str),
        {"counts": negatives[..., None], "observed": np.ones((count, size, 1))},
        {
            "modules": np.ones((size, 1)),
            "sources": np.ones((1, 1)),
            "shares": np.ones(1),
            "size_factors": np.ones(1),
        },
        {"level": negatives.mean(axis=1).reshape(-1, 1, 1), "spread": np.full((count, 1, 1), SPREAD)},
        Sweep,
    )
    posterior = BACKENDS["gibbs"]().fit(problem)
    print(f"{size} negatives: {posterior.converged.sum()} of {count} fits converged")
    for row in np.flatnonzero(posterior.converged):
        levels = module_levels(negatives[row], np.zeros(size, int))
        draws = (posterior.draws[site][row].reshape(-1, 1).astype(float) for site in ("level", "spread"))
        yield np.array(
            [
                calibrated_p_values(totals[row], probes, levels),
                predictive_p_values(totals[row], probes, *draws),
            ]
        )


def simulated(negatives: int, experiments: int) -> None:
    """An experiment's rate is the true tail beyond the total at which its p-value crosses the cut-off."""
    random, share = np.random.default_rng(0), 1 / (1 + SPREAD * LEVEL)
    probes, scores = np.repeat([1, 5], 16), np.tile(np.linspace(-1, 9, 16), 2)
    totals = stats.nbinom.isf(stats.norm.sf(scores), probes / SPREAD, share)
    exact = stats.norm.isf(stats.nbinom.sf(totals - 1, probes / SPREAD, share))
    observed = random.negative_binomial(1 / SPREAD, share, (experiments, negatives)).astype(float)
    found = stats.norm.isf(list(p_values(observed, np.tile(totals, (experiments, 1)), probes[:, None])))
    for own in (probes == 1, probes == 5):
        for name, each in zip(("closed form", "posterior"), found.swapaxes(0, 1), strict=True):
            rates = stats.norm.sf([np.interp(stats.norm.isf(CUTOFFS), z[own], exact[own]) for z in each])
            mean, error = rates.mean(axis=0).round(4), stats.sem(rates).round(4)
            print(f"  V = {probes[own][0]}, {name}: {mean}, se {error}", flush=True)


def left_out_in_turn(folder: Path) -> None:
    """The 8 highest negatives, as a lower one has a higher p-value. The one that has failed is left out."""
    probes = pd.read_csv(folder / "probes.csv", index_col=0).query("negative")
    totals = pd.read_csv(folder / "counts.csv.gz", index_col=0).loc[probes.index].sum(axis=1).to_numpy(float)
    totals = np.sort(totals)[:0:-1]
    others = np.array([np.delete(totals, row) for row in range(8)])
    closed, posterior = np.hstack(list(p_values(others, totals[:8, None], np.ones((1, 1), int)))).round(5)
    print(f"  kidney's highest negatives: p = {closed} in closed form, and {posterior} under the posterior")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    given = parser.parse_args()
    for negatives, experiments in EXPERIMENTS.items():
        simulated(negatives, experiments)
    left_out_in_turn(given.shared / "data/geomx_kidney")


if __name__ == "__main__":
    main()
