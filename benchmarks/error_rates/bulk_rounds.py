"""Rounds of bulk RNA-seq: real samples with random labels, and known effects put in by thinning.

Every round has the sample column `group`, and tests its level b against a.
"""

import functools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from benchmarks.error_rates import peers

CONTRAST = ("group", "b", "a")
GENES = 3000
MAIN_DESIGNS = [
    *((name, size) for name in ("pickrell", "riaz") for size in (3, 5, 20)),
    ("covid_pbmc", 3),
    ("covid_pbmc", 5),
]
"""A data set, and the samples in each group."""


class Round(NamedTuple):
    counts: pd.DataFrame
    """Genes x samples. Every gene has 10 reads or more."""
    samples: pd.DataFrame
    truth: np.ndarray
    """Each gene's log2 fold change."""
    formula: str = "~ group"
    """Its last coefficient is the one tested."""

    @property
    def data(self) -> AnnData:
        return AnnData(self.counts.T, obs=self.samples)

    @property
    def for_peer(self) -> peers.Round:
        return peers.Round(self.counts, self.samples, self.formula)


@functools.cache
def whole(data: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A fixed random part of a data set's genes, and its sample sheet."""
    counts = pd.read_csv(data / name / "counts.csv.gz", index_col=0).sample(GENES, random_state=0)
    counts.index = "g" + counts.index.astype(str)
    return counts, pd.read_csv(data / name / "samples.csv", index_col=0)


def alike(data: Path, name: str) -> pd.DataFrame:
    """The counts of independent samples of one kind."""
    counts, sheet = whole(data, name)
    match name:
        case "riaz":
            sheet = sheet[sheet["visit"] == "Pre"].drop_duplicates("donor")
        case "covid_pbmc":
            sheet = sheet[sheet["cell_type"] == "NK_CD56dim"]
        case "yeast48":
            sheet = sheet[(sheet["genotype"] == "WT") & ~sheet["flagged"]]
    return counts[sheet.index]


def generator(*key: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def effects(random: np.random.Generator, share: float, sd: float) -> np.ndarray:
    return random.normal(0, sd, GENES) * (random.random(GENES) < share)


def thinned(
    counts: pd.DataFrame,
    samples: pd.DataFrame,
    shifts: np.ndarray,
    truth: np.ndarray,
    random: np.random.Generator,
    formula: str = "~ group",
) -> Round:
    """`shifts` are the log2 changes of genes x samples."""
    kept = random.binomial(counts.to_numpy(), 2 ** (shifts - shifts.max(axis=1, keepdims=True)))
    enough = kept.sum(axis=1) >= 10
    table = pd.DataFrame(kept, counts.index, counts.columns)[enough]
    return Round(table, samples.set_axis(counts.columns), truth[enough], formula)


def groups(first: int, second: int) -> pd.DataFrame:
    return pd.DataFrame({"group": ["a"] * first + ["b"] * second})


def split(
    data: Path, name: str, size: int, seed: object, *, changed: float = 0.1, unequal: bool = False
) -> Round:
    """Two groups of `size`, between which the share `changed` of the genes differ.

    With `unequal`, each tested sample responds with its own strength, from 0.3 to 1.7.
    """
    random = generator(name, size, seed, changed, unequal)
    counts, samples = alike(data, name).sample(2 * size, axis=1, random_state=random), groups(size, size)
    truth = effects(random, changed, 0.8 if size >= 20 or name == "yeast48" else 1.5)
    strength = (samples["group"] == "b") * (random.uniform(0.3, 1.7, 2 * size) if unequal else 1.0)
    return thinned(counts, samples, np.outer(truth, strength), truth * strength.sum() / size, random)


def stored_yeast(data: Path, kind: str = "clean") -> Iterator[Round]:
    """The five sets of yeast_thinned, "clean" or with "outliers"."""
    folder = data / "yeast_thinned"
    samples = pd.read_csv(folder / "samples.csv", index_col=0)
    for number in range(1, 6):
        counts = pd.read_csv(folder / f"{kind}{number}_counts.csv.gz", index_col=0)[samples.index]
        truth = pd.read_csv(folder / f"{kind}{number}_truth.csv.gz", index_col=0)["true_log2_fc"]
        counts = counts[counts.sum(axis=1) >= 10]
        yield Round(counts, samples, truth[counts.index].to_numpy())
