"""Which learnt patterns the data support.

A pattern was fitted to the genes that it then explains, so even one made of their noise gains likelihood, and
would have that noise called. Akaike's criterion asks of it a gain of one for each free loading.
"""

import numpy as np

from countzoo.models.mash.patterns import Prior
from countzoo.numerics.mixtures import climb_weights


def supported(prior: Prior, elbo: np.ndarray, learnt: int) -> np.ndarray:
    """For each of the `learnt` patterns after the null, from genes x components. The worst goes first."""
    ranks = prior.ranks
    free = np.count_nonzero(prior.loadings, axis=(1, 2)) - ranks * (ranks - 1) // 2  # Less rotations.

    def criterion(patterns: np.ndarray) -> float:
        used = patterns[prior.pattern]
        best = elbo[:, used].max(axis=1, keepdims=True)
        likelihoods = np.exp(elbo[:, used] - best)
        weights = climb_weights(likelihoods, np.full(used.sum(), 1 / used.sum()), iterations=100)
        return best.sum() + np.log(likelihoods @ weights).sum() - free[patterns].sum()

    kept, index = np.ones(len(ranks), bool), np.arange(len(ranks))
    while True:
        options = [kept, *(kept & (index != gone) for gone in range(1, learnt + 1) if kept[gone])]
        if (best := max(options, key=criterion)) is kept:
            return kept[1 : learnt + 1]
        kept = best
