"""The prior of each gene's log psi2: normal, around a trend in abundance, and learnt from all genes."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr

from countzoo.models.mash.e_step import Genes, Pairs, expect
from countzoo.models.mash.patterns import Prior

_LOG_PSI2 = np.linspace(-11, 2, 21)
_MOST_GENES = 2000
_BEST_COMPONENTS = 3
_KNOTS = (0.02, 0.5, 0.85, 0.98)
"""Quantiles of abundance. Abundant genes say most about noise."""
_SPREAD_LIMITS = (0.4, 3.0)
_KNOWN = 1e-4


def noise_prior(genes: Genes, prior: Prior) -> np.ndarray:
    """Genes x (mean, sd), by maximum likelihood. Effects that `prior` explains do not count as noise."""
    means = genes.counts.sum(axis=(1, 2)) / np.isfinite(genes.offset).sum(axis=(1, 2))
    abundance = np.log(means + 0.5)
    knots = np.unique(np.quantile(abundance, _KNOTS))
    basis = np.column_stack([np.interp(abundance, knots, row) for row in np.eye(len(knots))])
    rows = np.argsort(abundance, kind="stable")[:: -(-len(means) // _MOST_GENES)]
    likelihoods = _likelihoods(genes, prior, rows)
    edges = np.r_[-np.inf, (_LOG_PSI2[1:] + _LOG_PSI2[:-1]) / 2, np.inf]

    def loss(parameters: np.ndarray) -> float:
        trend, spread = parameters[:-1], parameters[-1]
        masses = np.diff(ndtr((edges - (basis[rows] @ trend)[:, None]) / spread))
        # The penalty carries the trend on to genes whose counts are too low to show their noise.
        return (np.diff(trend) ** 2).sum() / 2 - np.log((likelihoods * masses).sum(axis=1) + 1e-12).sum()

    bounds = [_LOG_PSI2[[0, -1]]] * len(knots) + [_SPREAD_LIMITS]
    best = minimize(loss, np.r_[np.full(len(knots), -4.0), 1.5], bounds=bounds).x
    return np.column_stack([basis @ best[:-1], np.full(len(means), best[-1])])


def _likelihoods(genes: Genes, prior: Prior, rows: np.ndarray) -> np.ndarray:
    """Genes x levels of psi2, relative to the best. The null stands for all but a gene's best components."""
    effects = np.flatnonzero(prior.weights * prior.is_effect)
    best = np.zeros((len(rows), 0), int)
    if len(effects):
        elbo = expect(genes, prior, Pairs.grid(rows, effects), ("elbo",))["elbo"].reshape(len(rows), -1)
        best = effects[np.argsort(-elbo - np.log(prior.weights[effects]))[:, :_BEST_COMPONENTS]]
    weights = np.c_[1 - prior.weights[best].sum(axis=1), prior.weights[best]]
    components = np.pad(best, ((0, 0), (1, 0))).repeat(len(_LOG_PSI2))
    pairs = Pairs(rows.repeat(len(components) // len(rows)), components)
    known = np.c_[np.tile(_LOG_PSI2, weights.size), np.full(len(components), _KNOWN)]
    elbo = expect(genes, prior, pairs, ("elbo",), own={"noise_prior": known}, settled=0.01)["elbo"]
    curves = logsumexp(elbo.reshape(*weights.shape, -1), axis=1, b=weights.clip(0)[..., None])
    return np.exp(curves - curves.max(axis=1, keepdims=True))
