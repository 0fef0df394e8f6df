"""Which patterns the data support.

A pattern was fitted to the genes that it then explains, so even one made of their noise gains likelihood, and
would have that noise called.
"""

import math

import numpy as np

from countzoo.models.mash.patterns import Prior
from countzoo.numerics.mixtures import climb_weights

_FEWEST_GENES = 0.01


def supported(prior: Prior, elbo: np.ndarray, learnt: int) -> np.ndarray:
    """For each of the `learnt` patterns after the null, from genes x components. The worst goes first.

    Akaike's criterion asks of a pattern a gain of one for each free loading.
    """
    free = _free_loadings(prior)

    def criterion(patterns: np.ndarray) -> float:
        used = patterns[prior.pattern]
        best = elbo[:, used].max(axis=1, keepdims=True)
        likelihoods = np.exp(elbo[:, used] - best)
        weights = climb_weights(likelihoods, np.full(used.sum(), 1 / used.sum()), iterations=100)
        return best.sum() + np.log(likelihoods @ weights).sum() - free[patterns].sum()

    kept, index = np.ones(len(free), bool), np.arange(len(free))
    while True:
        options = [kept, *(kept & (index != gone) for gone in range(1, learnt + 1) if kept[gone])]
        if (best := max(options, key=criterion)) is kept:
            return kept[1 : learnt + 1]
        kept = best


def supported_weights(prior: Prior, used: np.ndarray, elbo: np.ndarray, learnt: np.ndarray) -> np.ndarray:
    """The best weights, from genes x `used` components, with none for the effects of unsupported patterns.

    The extended Bayesian information criterion (Chen and Chen 2008) asks of a pattern a gain of log(genes),
    for its share of the genes and its scale, and charges for the number of ways to choose so many patterns.
    Those marked in `learnt` also pay for their loadings, as above.
    """
    likelihoods = np.exp(np.maximum(elbo - elbo.max(axis=1, keepdims=True), -600))
    effect_of, genes = prior.pattern[used] * prior.is_effect[used], len(elbo)
    costs = math.log(genes) + learnt * _free_loadings(prior)

    def criterion(weights: np.ndarray) -> float:
        chosen = np.setdiff1d(effect_of[weights > 0], 0)
        ways = math.comb(len(prior.names) - 1, len(chosen))
        return np.log(likelihoods @ weights).sum() - costs[chosen].sum() - math.log(ways)

    # Half of the start is spread evenly, as EM is slow to revive a weight.
    weights = climb_weights(likelihoods, (prior.weights[used] + 1 / len(used)) / 2, iterations=500)
    shares = np.bincount(effect_of, weights)
    untried = candidates = [each for each in np.argsort(shares, kind="stable") if each and shares[each]]
    while untried:
        pattern, *untried = untried
        without = np.where(effect_of == pattern, 0, weights + (weights > 0) * 1e-3 / genes)
        without = climb_weights(likelihoods, without / without.sum(), iterations=20)
        if criterion(without) > criterion(weights):
            weights, candidates = without, [each for each in candidates if each != pattern]
            # Each that goes raises the price of the rest.
            untried = candidates
    weights = climb_weights(likelihoods, weights, iterations=500)
    weights[1:] *= weights[1:] * genes >= _FEWEST_GENES
    return np.bincount(used, weights / weights.sum(), len(prior.weights))


def _free_loadings(prior: Prior) -> np.ndarray:
    rotations = prior.ranks * (prior.ranks - 1) // 2
    return np.count_nonzero(prior.loadings, axis=(1, 2)) - rotations
