"""Rounds of real GeoMx counts: ROIs with random labels, and targets whose signal is thinned in one group."""

from functools import cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from benchmarks.error_rates.peers import Round
from countzoo.checks.calibration.thinning import thin

CONTRAST = ("group", "b", "a")
SIZES = (0.5, 1.0, 2.0, 3.0)
"""Of the effects, in log2. Each goes up as often as down."""
_TARGETS = 2000
_ROIS_A_SLIDE = 8
_LEAST_SIGNAL = 4
"""Twice the default of `min_signal`, so that no model leaves out an ROI of a round."""


class Experiment(NamedTuple):
    data: AnnData
    """Probe counts, with the sample column `group`."""
    truth: np.ndarray
    """Each target's log2 fold change, in the order of a results table."""

    def for_peer(self, formula: str, block: str = "") -> Round:
        probes = self.data.var[~self.data.var["negative"]]
        counts = self.data.to_df().T.loc[probes.index].groupby(probes["target"], sort=False).sum()
        return Round(counts, self.data.obs, formula, block)


def within_slides(data: Path, seed: int, changed: int = 0) -> Experiment:
    """Six slides, each with four glomeruli against four."""
    random = np.random.default_rng([seed, changed])
    rois = _glomeruli(data, random)
    return with_effects(rois, dealt_within(rois.obs["slide"], random), changed, random)


def between_slides(data: Path, seed: int, changed: int = 0) -> Experiment:
    """Three slides against three. Nine seeds in a row give the nine splits that mix disease and health."""
    random = np.random.default_rng([seed, changed])
    rois = _glomeruli(data, random)
    first, *others = sorted(set(rois.obs["slide"]))
    splits = [rois.obs["slide"].isin([first, *pair]).to_numpy() for pair in combinations(others, 2)]
    mixed = [split for split in splits if rois.obs["disease_class"][split].nunique() > 1]
    return with_effects(rois, mixed[seed % len(mixed)], changed, random)


@cache
def read_panel(folder: Path) -> AnnData:
    """The negatives and at most 2,000 random targets, in the ROIs that have signal."""
    counts = pd.read_csv(folder / "counts.csv.gz", index_col=0).T
    probes = pd.read_csv(next(folder.glob("probes.csv*")), index_col=0)[["target", "negative", "module"]]
    samples = pd.read_csv(folder / "samples.csv", index_col=0)
    targets = np.random.default_rng(0).permutation(probes["target"][~probes["negative"]].unique())
    probes = probes[probes["negative"] | probes["target"].isin(targets[:_TARGETS])]
    counts = counts.loc[samples.index, probes.index]
    signal = counts.loc[:, ~probes["negative"]].quantile(0.9, axis=1)
    usable = signal - counts.loc[:, probes["negative"]].mean(axis=1) > _LEAST_SIGNAL
    return AnnData(counts[usable].to_numpy(), samples[usable], probes)


def dealt_within(blocks: pd.Series, random: np.random.Generator) -> np.ndarray:
    """A random half of each block."""
    ranks = pd.Series(random.random(len(blocks)), blocks.index).groupby(blocks).rank()
    return ranks.to_numpy() % 2 == 0


def with_effects(rois: AnnData, tested: np.ndarray, changed: int, random: np.random.Generator) -> Experiment:
    """The `tested` ROIs become group b. Effects go to targets whose signal is at least their background."""
    counts, probes = np.asarray(rois.X), rois.var.copy()
    negative = probes["negative"].to_numpy()
    by_module = pd.DataFrame(counts[:, negative].T).groupby(probes["module"].to_numpy()[negative]).mean()
    background = by_module.loc[probes["module"]].to_numpy().T
    excess = pd.Series((counts - 2 * background).sum(axis=0), probes.index)
    expressed = excess[~negative].groupby(probes["target"], sort=False).sum() >= 0

    truth = pd.Series(0.0, expressed.index)
    chosen = random.choice(expressed.index[expressed], changed, replace=False)
    truth[chosen] = np.resize(np.outer(SIZES, [1, -1]), changed)
    effects = truth.reindex(probes["target"], fill_value=0).to_numpy()
    # Thinning takes background reads too. Putting as many back leaves the fold change to the signal alone.
    stray = random.poisson(background)
    counts = thin(counts, tested, effects, random) + stray - thin(stray, tested, effects, random)
    samples = rois.obs.assign(group=np.where(tested, "b", "a"))
    return Experiment(AnnData(counts, samples, probes), truth.to_numpy())


def _glomeruli(data: Path, random: np.random.Generator) -> AnnData:
    kidney = read_panel(data / "geomx_kidney")
    rois = kidney.obs.query("region == 'glomerulus' and segment == 'Geometric Segment'")
    # Too few of this slide's glomeruli have signal.
    rois = rois[rois["slide"] != "disease1B"].groupby("slide").sample(_ROIS_A_SLIDE, random_state=random)
    return AnnData(np.asarray(kidney[rois.index].X), rois[["slide", "disease_class"]], kidney.var)
