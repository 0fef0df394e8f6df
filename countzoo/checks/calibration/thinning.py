"""Known fold changes, made by keeping each read of one group with a probability (binomial thinning)."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import dense_counts
from countzoo.data.panel import read_panel
from countzoo.errors import InputError

LEAST_READS = 10
"""A feature with fewer, above any background, is not expressed: it has no effect to estimate."""
LARGEST_IMBALANCE = 0.005
"""The two groups lose the same share of their reads, in expectation, to within this."""


def thin(
    counts: np.ndarray, tested: np.ndarray, log2_fc: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Of samples x features. A negative binomial count keeps its dispersion."""
    return random.binomial(counts, _kept_shares(tested, log2_fc))


def with_effects(
    data: AnnData, tested: np.ndarray, share: float, sd: float, random: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """Thinned counts, and the true `log2_fc` and `expressed` by feature and, for probes, by target too."""
    counts = dense_counts(data).T.astype(np.int64)
    owner, background = _targets_and_background(data.var, counts)
    totals = (
        pd.DataFrame({"reads": counts.sum(axis=0), "background": background.sum(axis=0)}).groupby(owner).sum()
    )
    signal = totals["reads"] - totals["background"]
    expressed = signal >= np.maximum(LEAST_READS, totals["background"])
    truth = pd.DataFrame({"log2_fc": 0.0, "expressed": expressed})
    truth.loc[expressed, "log2_fc"] = _balanced_effects(signal[expressed].to_numpy(), share, sd, random)
    if share and not truth["log2_fc"].any():
        raise InputError(
            f"Only {expressed.sum():,} features have {LEAST_READS} reads or more above any background, too "
            "few to change some without changing the library sizes. Calibrate on the whole experiment."
        )

    by_column = truth.reindex(owner).set_axis(data.var_names)
    by_column = pd.DataFrame(
        {"log2_fc": by_column["log2_fc"].fillna(0), "expressed": by_column["expressed"].eq(True)}
    )
    effects = by_column["log2_fc"].to_numpy()
    # Thinning takes background reads too. Putting them back leaves the fold change to the signal alone.
    restored = random.poisson(background * (1 - _kept_shares(tested, effects)))
    truth = pd.concat([truth, by_column])
    return thin(counts, tested, effects, random) + restored, truth[~truth.index.duplicated()]


def _kept_shares(tested: np.ndarray, log2_fc: np.ndarray) -> np.ndarray:
    return 2 ** (np.outer(tested, log2_fc) - np.maximum(log2_fc, 0))


def _targets_and_background(features: pd.DataFrame, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each column measures (None for a negative probe), and its expected counts without a signal."""
    background = np.zeros(counts.shape)
    if not {"target", "negative"} <= set(features):
        return features.index.to_numpy(object), background
    panel = read_panel(features, pool_modules=False)
    for module in np.unique(panel.module):
        members = panel.module == module
        negatives = panel.negative & members if (panel.negative & members).any() else panel.negative
        background[:, members] = counts[:, negatives].mean(axis=1, keepdims=True)
    return np.where(panel.negative, np.array(None), panel.target.astype(object)), background


def _balanced_effects(reads: np.ndarray, share: float, sd: float, random: np.random.Generator) -> np.ndarray:
    """Neighbours in abundance get opposite effects, so that neither totals nor trimmed means are moved."""
    pairs = np.argsort(-reads, kind="stable")[: len(reads) // 2 * 2].reshape(-1, 2)
    pairs = random.permutation(pairs)[: int(np.ceil(share * len(pairs)))]
    effects, imbalance = np.zeros(len(reads)), 0.0
    for (larger, smaller), effect in zip(pairs, random.normal(0, sd, len(pairs)), strict=True):
        excess = (1 - 2 ** -abs(effect)) * (reads[larger] - reads[smaller]) / reads.sum()
        sign = -np.sign(imbalance) or np.sign(effect)
        if excess <= LARGEST_IMBALANCE:
            effects[[larger, smaller]] = sign * abs(effect), -sign * abs(effect)
            imbalance += sign * excess
    return effects
