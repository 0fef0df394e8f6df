"""`poisson_mash` on real cells and samples that are dealt to conditions at random."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.random import Generator
from scipy import sparse

import countzoo as cz
from benchmarks.error_rates.scoring import means
from countzoo.results.overview import FDR_LEVEL

ROUNDS = 8
"""Without effects. A quarter as many have each kind of effects."""
_FIRST_SEED = 1000
_GENES, _CONDITIONS = 1500, 12
_CONTROL = "c00"


class Round(NamedTuple):
    data: AnnData
    truth: pd.DataFrame
    """log2 fold changes against the control, as conditions x genes."""


@cache
def _cells(folder: Path) -> AnnData:
    return cz.read(folder, samples=folder / "cells.csv")


def _summed(cells: AnnData, random: Generator, donor: str | None = None) -> pd.DataFrame:
    """Each donor's cells are dealt evenly to the conditions."""
    donors = cells.obs[donor].astype(str).to_numpy() if donor else np.full(cells.n_obs, "")
    shuffled = pd.Series(random.random(cells.n_obs)).groupby(donors).rank().astype(int)
    genes = np.sort(random.choice(cells.n_vars, _GENES, replace=False))
    counts = pd.DataFrame(sparse.csr_array(cells.X)[:, genes].toarray(), columns=cells.var_names[genes])
    return counts.groupby([shuffled % _CONDITIONS, donors]).sum().droplevel(1).astype(int)


def _neutrophils(data: Path, random: Generator) -> pd.DataFrame:
    cells = _cells(data / "cytokines/neutrophils")
    return _summed(cells[cells.obs["condition"] == "IL1a"], random)


def _mice(data: Path, random: Generator) -> pd.DataFrame:
    """Of the control and the treatments that hardly move CD4 cells, 18 become 6 conditions."""
    counts = pd.read_csv(data / "cytokines/cd4/counts.csv.gz", index_col=0).sample(
        _GENES, random_state=random
    )
    quiet = counts.filter(regex="^(Ctrl|CCL|CXCL|IL17|IL34)").T
    return quiet.sample(18, random_state=random).set_axis(np.arange(6).repeat(3))


DESIGNS: dict[str, Callable[[Path, Generator], pd.DataFrame]] = {
    "Neutrophils": _neutrophils,
    "Monocytes": lambda data, random: _summed(_cells(data / "kang_control"), random),
    "Donors": lambda data, random: _summed(_cells(data / "kang_control"), random, "donor"),
    "Mice": _mice,
}
"""Each gives samples x genes, indexed by the number of the condition."""


def _changed_conditions(effects: str, conditions: int, random: Generator) -> list[np.ndarray]:
    """For each gene that changes."""
    if effects == "scattered":
        return [1 + random.choice(5, 3, replace=False) for _ in range(150)]
    if effects == "patterns":
        blocks = np.array_split(np.arange(1, min(conditions - 1, 8)), 2)
        return blocks * 75 + list(random.integers(1, conditions, (100, 1)))
    return []


def make_round(data: Path, design: str, effects: str, seed: int) -> Round:
    """`effects` is "none", "patterns" or "scattered"."""
    random = np.random.default_rng(seed)
    counts = DESIGNS[design](data, random)
    condition, totals = counts.index.to_numpy(), counts.sum().to_numpy()
    truth = np.zeros((condition.max() + 1, _GENES))
    abundant = np.flatnonzero(totals >= min(20 * len(truth), np.sort(totals)[-400]))
    changes = _changed_conditions(effects, len(truth), random)
    for gene, changed in zip(random.choice(abundant, len(changes), replace=False), changes, strict=True):
        truth[changed, gene] = random.choice([-1, 1]) * random.uniform(np.log2(1.5), np.log2(5))
    thinned = random.binomial(counts, 2 ** (truth - truth.max(axis=0))[condition])
    names = np.array([f"c{number:02}" for number in range(len(truth))])
    sheet = pd.DataFrame({"condition": names[condition]}).rename(index=str)
    return Round(
        AnnData(thinned, sheet, pd.DataFrame(index=counts.columns)),
        pd.DataFrame(truth, names, counts.columns),
    )


def _calls(results: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """A call with the wrong sign is false."""
    calls = results[results["fdr"] <= FDR_LEVEL].join(
        truth.stack().rename("truth"), on=["contrast", "feature"]
    )
    return calls.assign(
        right=np.sign(calls["log2_fc"]) == np.sign(calls["truth"]),
        covered=calls["truth"].between(calls["lower"], calls["upper"]),
    )


def scores(made: Round, *, point_estimates: bool = False) -> dict[str, float]:
    model = cz.models.PoissonMash(condition="condition", reference=_CONTROL, point_estimates=point_estimates)
    fit, truth = cz.fit(model, made.data), made.truth
    calls = _calls(fit.results(), truth)
    if not truth.any(axis=None):
        return {"Null rounds with calls": float(len(calls) > 0)}
    against_median = _calls(fit.results(reference="median"), truth - truth.median())
    changes, found = (truth != 0).sum(), calls[calls["right"]].groupby("feature").size()
    kinds = {"Power, shared": changes[changes > 1], "Power, single": changes[changes == 1]}
    return {
        "FDP": (~calls["right"]).sum() / max(len(calls), 1),
        "FDP, median": (~against_median["right"]).sum() / max(len(against_median), 1),
        **{name: found.reindex(each.index).sum() / each.sum() for name, each in kinds.items() if len(each)},
        "Coverage of calls": calls["covered"].mean(),
    }


def run(data: Path, rounds: int) -> dict[str, pd.DataFrame]:
    def table(kinds: dict[str, int], by: list[str]) -> pd.DataFrame:
        rows: list[dict[str, object]] = []
        for design in DESIGNS:
            for effects, count in kinds.items():
                made = [make_round(data, design, effects, _FIRST_SEED + seed) for seed in range(count)]
                for name, point in (("default", False), ("point estimates", True)):
                    labels = {"Data": design, "Effects": effects, "Fit": name}
                    rows += [labels | scores(each, point_estimates=point) for each in made]
        return means(rows, by)

    fewer = max(rounds // 4, 1)
    null = table({"none": rounds}, ["Data", "Fit"]).set_index(["Data", "Fit"])["Null rounds with calls"]
    return {
        "many conditions: null rounds with calls": null.unstack(sort=False).reset_index(),
        "many conditions: effects": table(
            {"patterns": fewer, "scattered": fewer}, ["Data", "Effects", "Fit"]
        ),
    }
