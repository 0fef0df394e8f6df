"""The truth's rank among posterior draws, and a test of whether such ranks are uniform."""

import functools

import numpy as np
from scipy.stats import binom

from countzoo.inference.mixing import mixing

GRID = np.arange(1, 40) / 40
"""Where the ranks' empirical distribution function is judged."""
_FEWEST_DRAWS = 10
_NULL_STUDIES = 200_000


def fractional_ranks(truth: np.ndarray, draws: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Of each replicate's truth among its chains x draws: uniform on (0, 1) if they are from the posterior.

    Draws are thinned to half their ESS, but a few always stay, so that a stuck chain gives an extreme rank.
    """
    ranks = []
    for true, own, ess in zip(truth, draws, mixing(draws[..., None])[1], strict=True):
        count = int(np.clip(ess / 2, _FEWEST_DRAWS, own.size))
        kept = own.ravel()[np.linspace(0, own.size - 1, count).astype(int)]
        ranks.append(((kept < true).sum() + random.random() * (1 + (kept == true).sum())) / (count + 1))
    return np.array(ranks)


def counts_below(ranks: np.ndarray) -> np.ndarray:
    return (ranks[..., None] < GRID).sum(axis=-2)


def smallest_tails(ranks: np.ndarray) -> np.ndarray:
    """For quantities x replicates: the tail probability of each ECDF's most surprising point."""
    return _tails(ranks.shape[1])[counts_below(ranks), np.arange(len(GRID))].min(axis=1)


def p_value(ranks: np.ndarray) -> float:
    """For quantities x replicates: from the most surprising point of any ECDF, with Bonferroni's factor."""
    quantities, replicates = ranks.shape
    as_small = np.searchsorted(_null_smallest_tails(replicates), smallest_tails(ranks).min(), side="right")
    return min(1.0, quantities * (1 + int(as_small)) / (1 + _NULL_STUDIES))


def band(quantities: int, replicates: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The limits on `GRID` that an ECDF crosses if `p_value` is below `level`."""
    inside = _tails(replicates) >= _null_smallest_tails(replicates)[int(_NULL_STUDIES * level / quantities)]
    return inside.argmax(axis=0) / replicates, 1 - inside[::-1].argmax(axis=0) / replicates


def _tails(replicates: int) -> np.ndarray:
    """Counts x grid: the smaller binomial tail of each count below each point."""
    counts = np.arange(replicates + 1)[:, None]
    return np.minimum(binom.cdf(counts, replicates, GRID), binom.sf(counts - 1, replicates, GRID))


@functools.cache
def _null_smallest_tails(replicates: int) -> np.ndarray:
    bins = np.random.default_rng(0).multinomial(replicates, np.diff([0, *GRID, 1]), _NULL_STUDIES)
    return np.sort(_tails(replicates)[bins.cumsum(axis=1)[:, :-1], np.arange(len(GRID))].min(axis=1))
