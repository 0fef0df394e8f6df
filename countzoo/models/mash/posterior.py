"""Each gene's posterior under the fitted prior, a mixture of normals: its contrasts, and draws from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from countzoo.models.mash.climb import Fitted
from countzoo.models.mash.expectation import Pairs, expect, fields
from countzoo.numerics.noise import stream_of
from countzoo.protocol import Arrays
from countzoo.results.table import LOG2

_GENES_AT_ONCE = 512
_VALUES_AT_ONCE = 2**24
"""A given covariance of full rank makes each pair's spread conditions x conditions."""
_NEGLIGIBLE = 1e-5
_BISECTIONS = 14


@dataclass(frozen=True)
class Mixtures:
    """For each pair that matters: its probability, and beta ~ Normal(mean, spread' spread + diag(own))."""

    pairs: Pairs
    zeta: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    own: np.ndarray
    genes: int


def gene_elbos(fitted: Fitted, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ELBO of each gene in the ascending `rows`, and whether its approximations settled."""
    pairs = Pairs.grid(rows, np.flatnonzero(fitted.prior.weights))
    found = expect(fitted.genes, fitted.prior, pairs, fields("elbo", "settled"), label="Weighing components")
    elbo, zeta = pairs.weigh(found["elbo"], fitted.prior.weights)
    settled = np.isfinite(elbo) & (pairs.total(~found["settled"], zeta) < 1e-3)
    return elbo - fitted.genes.log_factorials()[rows], settled


def mixtures(fitted: Fitted, rows: np.ndarray) -> Iterator[Mixtures]:
    """A batch of the genes in `rows` at a time."""
    components = np.flatnonzero(fitted.prior.weights)
    keep = fields("elbo", "beta_mean", "beta_spread", "own_variance")
    fitting = _VALUES_AT_ONCE // (len(components) * fitted.prior.loadings[0].size)
    step = max(1, min(fitting, _GENES_AT_ONCE))
    for first in range(0, len(rows), step):
        genes = rows[first : first + step]
        pairs = Pairs.grid(genes, components)
        found = expect(fitted.genes, fitted.prior, pairs, keep)
        # Genes by their place in the batch, so that `rows` may be in any order.
        pairs = Pairs.grid(np.arange(len(genes)), components)
        zeta = pairs.weigh(found["elbo"], fitted.prior.weights)[1]
        kept = ~(zeta < _NEGLIGIBLE)
        pairs, zeta = pairs[kept], np.nan_to_num(zeta[kept], nan=1)
        real = fitted.prior.is_effect[pairs.component]
        mean, spread, own = (
            (found[name][kept].T * real).T for name in ("beta_mean", "beta_spread", "own_variance")
        )
        zeta /= pairs.spread(pairs.total(zeta, 1))
        yield Mixtures(pairs, zeta, mean, spread, own, len(genes))


def linear_summary(batch: Mixtures, weights: np.ndarray, margin: float) -> Arrays:
    """Genes x contrasts, in closed form."""
    pairs, mean = batch.pairs, batch.mean @ weights.T
    variance = (np.tensordot(batch.spread, weights.T, 1) ** 2).sum(axis=1) + batch.own @ weights.T**2
    null = variance < 1e-14
    mean, sd = np.where(null, 0, mean), np.sqrt(np.where(null, 1e-300, variance))

    def below(limit: np.ndarray | float) -> np.ndarray:
        return pairs.total(ndtr((limit - mean) / sd), batch.zeta)

    centre, prob_null = pairs.total(mean, batch.zeta), pairs.total(null, batch.zeta)
    error = np.sqrt(pairs.total((mean - pairs.spread(centre)) ** 2 + variance, batch.zeta))
    negative = below(0) - prob_null / 2

    def quantile(level: float) -> np.ndarray:
        # By Chebyshev's inequality it lies within 6.4 sds of the mean.
        limit, step = centre, 3.2 * error
        for _ in range(_BISECTIONS):
            limit, step = limit + np.where(below(pairs.spread(limit)) < level, step, -step), step / 2
        return np.where((negative <= level) & (level <= negative + prob_null), 0, limit)

    effects = {"log2_fc": centre, "se": error, "lower": quantile(0.025), "upper": quantile(0.975)}
    columns = {name: values / LOG2 for name, values in effects.items()}
    chances = {"prob_null": prob_null, "lfsr": np.minimum(negative + prob_null, 1 - negative)}
    if margin:
        chances["prob_exceeds"] = below(-margin) + 1 - below(margin)
    return columns | {name: values.clip(0, 1) for name, values in chances.items()}  # For rounding errors.


def sampled_summary(effects: np.ndarray, margin: float) -> Arrays:
    """The same from genes x draws x contrasts."""
    effects = np.where(np.abs(effects) < 1e-7, 0, effects)
    lower, upper = np.quantile(effects, [0.025, 0.975], axis=1)
    moments = {
        "log2_fc": effects.mean(axis=1),
        "se": effects.std(axis=1, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    columns = {name: values.astype(float) / LOG2 for name, values in moments.items()}
    columns["prob_null"] = (effects == 0).mean(axis=1)
    columns["lfsr"] = np.minimum((effects >= 0).mean(axis=1), (effects <= 0).mean(axis=1))
    if margin:
        columns["prob_exceeds"] = (np.abs(effects) > margin).mean(axis=1)
    return columns


def draw_effects(batch: Mixtures, names: np.ndarray, seed: int, count: int) -> np.ndarray:
    """Genes x draws x conditions of beta."""
    draws = np.empty((len(names), count, batch.mean.shape[1]), np.float32)
    ends = np.r_[batch.pairs.firsts, len(batch.zeta)]
    for gene, stream in enumerate(stream_of(seed, names)):
        random, own = np.random.default_rng(stream), slice(ends[gene], ends[gene + 1])
        chosen = own.start + random.choice(own.stop - own.start, count, p=batch.zeta[own])
        shared = np.einsum(
            "dk,dkc->dc", random.standard_normal((count, batch.spread.shape[1])), batch.spread[chosen]
        )
        draws[gene] = (
            batch.mean[chosen]
            + shared
            + np.sqrt(batch.own[own])[chosen - own.start]
            * random.standard_normal(draws.shape[1:], np.float32)
        )
    return draws


def goodness_of_fit(
    fitted: Fitted, rows: np.ndarray, elbo: np.ndarray, simulations: int, seed: int
) -> np.ndarray:
    """For each gene, the share of data sets from the fitted model whose ELBO is below its own."""
    genes, prior, random = fitted.genes, fitted.prior, np.random.default_rng(seed)
    worse = np.zeros(len(rows))
    for _ in range(simulations):
        chosen = random.choice(len(prior.weights), len(rows), p=prior.weights)
        pattern, noise = prior.pattern[chosen], random.standard_normal
        beta = np.einsum("gk,gkc->gc", noise((len(rows), prior.loadings.shape[1])), prior.loadings[pattern])
        beta = np.sqrt(prior.scale[chosen, None]) * (
            beta + np.sqrt(prior.diagonals[pattern]) * noise(beta.shape)
        )
        eta = np.sqrt(genes.psi2[rows, None, None]) * noise(genes.counts[rows].shape)
        counts = genes.counts.copy()
        counts[rows] = random.poisson(
            np.exp(
                np.minimum(
                    genes.offset[rows] + (genes.baseline[rows] @ genes.subgroups + beta)[:, None] + eta, 30
                )
            )
        )
        worse += gene_elbos(replace(fitted, genes=replace(genes, counts=counts)), rows)[0] < elbo
    return (worse + 1) / (simulations + 1)
