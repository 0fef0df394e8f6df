"""Each gene's posterior under the fitted prior, a mixture of normals: its contrasts, and draws from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from countzoo.models.mash.e_step import Pairs, batches, expect
from countzoo.models.mash.variational_em import Fitted
from countzoo.numerics.noise import generators
from countzoo.protocol import Arrays
from countzoo.results.effects import smaller_tail
from countzoo.results.table import LOG2, sampled_effect

_GENES_AT_ONCE = 512
_VALUES_AT_ONCE = 2**24
"""A given covariance of full rank makes each pair's spread conditions x conditions."""
_NEGLIGIBLE = 1e-5
_BISECTIONS = 14
_MOMENTS = ("beta_mean", "beta_spread", "own_variance")


@dataclass(frozen=True)
class Mixtures:
    """For each pair that matters: its probability, and beta ~ Normal(mean, spread' spread + diag(own)).

    Genes are numbered by their place in the batch. The null stands for all components that are not effects.
    """

    pairs: Pairs
    zeta: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    own: np.ndarray
    genes: int


def mixtures(fitted: Fitted, rows: np.ndarray) -> Iterator[Mixtures]:
    """A batch of the genes in `rows` at a time."""
    genes, prior = fitted.genes, fitted.prior
    used = np.flatnonzero(prior.weights)
    effects, noise = used[prior.is_effect[used]], used[~prior.is_effect[used]]
    components, weights = np.r_[0, effects], np.r_[prior.weights[noise].sum(), prior.weights[1:]]
    size = max(len(components) * prior.loadings[0].size, _VALUES_AT_ONCE // _GENES_AT_ONCE)
    for batch in batches(rows, size, _VALUES_AT_ONCE):
        places = np.arange(len(batch))
        found = expect(genes, prior, Pairs.grid(batch, components), ("elbo", *_MOMENTS))
        if (noise > 0).any():
            elbo = expect(genes, prior, Pairs.grid(batch, noise), ("elbo",))["elbo"]
            together = Pairs.grid(places, noise).weigh(elbo, prior.weights)[0]
            found["elbo"][:: len(components)] = together - np.log(weights[0])
        pairs = Pairs.grid(places, components)
        zeta = pairs.weigh(found["elbo"], weights)[1]
        kept = ~(zeta < _NEGLIGIBLE)
        pairs, zeta = pairs[kept], np.nan_to_num(zeta[kept], nan=1)
        mean, spread, own = (found[name][kept] for name in _MOMENTS)
        yield Mixtures(pairs, zeta / pairs.spread(pairs.total(zeta, 1)), mean, spread, own, len(batch))


def linear_summary(batch: Mixtures, weights: np.ndarray, margin: float) -> Arrays:
    """Genes x contrasts, in closed form. The null is a change of at most `margin`."""
    pairs, mean = batch.pairs, batch.mean @ weights.T
    variance = (np.tensordot(batch.spread, weights.T, 1) ** 2).sum(axis=1) + batch.own @ weights.T**2
    zero = variance < 1e-14
    mean, sd = np.where(zero, 0, mean), np.sqrt(np.where(zero, 1e-300, variance))
    centre, at_zero = pairs.total(mean, batch.zeta), pairs.total(zero, batch.zeta)
    error = np.sqrt(pairs.total((mean - pairs.spread(centre)) ** 2 + variance, batch.zeta))

    def beyond(limit: float, sign: int) -> np.ndarray:
        return pairs.total(ndtr((sign * mean - limit) / sd) * ~zero, batch.zeta)

    negative = beyond(0, -1)

    def quantile(level: float) -> np.ndarray:
        # Most quantiles fall on the mass at zero, and need no search.
        sought = ~((negative <= level) & (level <= negative + at_zero))
        pair, contrast = np.nonzero(pairs.spread(sought))
        place = (sought.cumsum() - 1).reshape(sought.shape)[pairs.gene[pair], contrast]
        zeta, means, sds = batch.zeta[pair], mean[pair, contrast], sd[pair, contrast]
        # By Chebyshev's inequality it lies within 6.4 sds of the mean.
        limit, step = centre[sought], 3.2 * error[sought]
        for _ in range(_BISECTIONS):
            below = np.bincount(place, zeta * ndtr((limit[place] - means) / sds), len(limit))
            limit, step = limit + np.where(below < level, step, -step), step / 2
        limits = np.zeros(sought.shape)
        limits[sought] = limit
        return limits

    effects = {"log2_fc": centre, "se": error, "lower": quantile(0.025), "upper": quantile(0.975)}
    columns = {name: values / LOG2 for name, values in effects.items()}
    if margin:
        return columns | _beyond_margin(beyond(margin, -1), beyond(margin, 1))
    chances = {"prob_null": at_zero, "lfsr": np.minimum(negative + at_zero, 1 - negative)}
    return columns | {name: values.clip(0, 1) for name, values in chances.items()}  # For rounding errors.


def sampled_summary(effects: np.ndarray, margin: float) -> Arrays:
    """The same from genes x draws x contrasts."""
    effects = np.where(np.abs(effects) < 1e-7, 0, effects)
    columns = {name: values.astype(float) for name, values in sampled_effect(effects).items()}
    if margin:
        return columns | _beyond_margin((effects < -margin).mean(axis=1), (effects > margin).mean(axis=1))
    return columns | {"prob_null": (effects == 0).mean(axis=1), "lfsr": smaller_tail(effects)}


def _beyond_margin(down: np.ndarray, up: np.ndarray) -> Arrays:
    exceeds = (down + up).clip(0, 1)
    return {"prob_null": 1 - exceeds, "lfsr": 1 - np.maximum(down, up).clip(0, 1), "prob_exceeds": exceeds}


def draw_effects(batch: Mixtures, names: np.ndarray, seed: int, count: int) -> np.ndarray:
    """Genes x draws x conditions of beta."""
    draws = np.zeros((len(names), count, batch.mean.shape[1]), np.float32)
    ends, own_sd = np.r_[batch.pairs.firsts, len(batch.zeta)], np.sqrt(batch.own)
    for gene, random in enumerate(generators(seed, names)):
        first, last = ends[gene : gene + 2]
        chosen = first + random.choice(last - first, count, p=batch.zeta[first:last])
        changed = batch.pairs.component[chosen] > 0
        chosen = chosen[changed]
        factors = random.standard_normal((len(chosen), batch.spread.shape[1]))
        draws[gene, changed] = (
            batch.mean[chosen]
            + np.einsum("dk,dkc->dc", factors, batch.spread[chosen])
            + own_sd[chosen] * random.standard_normal((len(chosen), draws.shape[2]), np.float32)
        )
    return draws
