"""The dispersions' prior: alpha = 1 / dispersion ~ Gamma(shape, rate), both smooth in a gene's abundance.

Under it a gene's log fold change has tails like Student's t, so one that only seems quiet is not trusted.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma

from countzoo.models.rnaseq.dispersion import Profile
from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.spline import spline_values
from countzoo.numerics.subsample import evenly_by_rank

_MOST_GENES = 4000
_GENES_IN_CACHE = 100
_GENES_PER_KNOT = 150
_MOST_KNOTS = 8
_SHAPES = (0.5, 50.0)
_STEP = 0.14
"""Of the grid in log alpha: the narrowest prior's sd."""


@dataclass(frozen=True)
class AlphaPrior:
    """Each gene's prior, and the mean and sd of log alpha that its counts then give."""

    shape: np.ndarray
    rate: np.ndarray
    centre: np.ndarray
    spread: np.ndarray


def fit_alpha_prior(profile: Profile, shape: float | None = None, rate: float | None = None) -> AlphaPrior:
    """Maximise the integral of the Cox-Reid likelihoods, over whichever of shape and rate is not given."""
    log_trend = np.log(profile.maximum(own_weight=0, neighbour_weight=1))
    profile.maximum(own_weight=1, neighbour_weight=0.5)  # The grid must also reach the unusual genes.
    grid = profile.log_grid
    log_dispersion = np.arange(min(grid[0], np.log(rate or 1)) - 7, grid[-1], _STEP)
    # Below the grid the likelihood is taken as level, as it becomes when the noise is Poisson.
    log_likelihood = spline_values(profile.own, np.maximum(log_dispersion - grid[0], 0) / np.log(2))
    log_alpha = -log_dispersion

    basis = _hat_functions(profile.abundance)
    rows = evenly_by_rank(profile.abundance, _MOST_GENES)
    sampled = log_likelihood[rows]

    def parameters(knots: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_shape, log_typical = knots.reshape(2, -1) @ basis.T
        shapes = np.full(len(basis), shape) if shape else np.exp(log_shape)
        return shapes, np.full(len(basis), rate) if rate else shapes * np.exp(log_typical)

    def loss(knots: np.ndarray) -> tuple[float, np.ndarray]:
        shapes, rates = parameters(knots, basis[rows])
        evidence, alpha, centre, _ = _posterior(sampled, log_alpha, shapes, rates)
        by_rate = (shapes - rates * alpha) * (not rate)
        by_shape = (shapes * (centre + np.log(rates) - digamma(shapes)) + by_rate) * (not shape)
        # Neighbouring knots differ by about 1, and few genes leave the shape near 3.
        steps, doubt = np.diff(knots.reshape(2, -1)), knots[: basis.shape[1]].mean() - np.log(3)
        slope = -np.diff(steps, prepend=0, append=0) - np.array([by_shape, by_rate]) @ basis[rows]
        slope[0] += doubt / basis.shape[1]
        return ((steps**2).sum() + doubt**2) / 2 - evidence.sum(), slope.ravel()

    size = basis.shape[1]
    start = np.r_[np.full(size, np.log(3)), log_trend @ basis / (basis.sum(axis=0) + 1e-9)]
    bounds = [np.log(_SHAPES)] * size + [(grid[0] - 3, grid[-1] - 1)] * size
    knots = minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-8}).x
    shapes, rates = parameters(knots, basis)
    _, _, centre, square = _posterior(log_likelihood, log_alpha, shapes, rates)
    return AlphaPrior(shapes, rates, centre, np.sqrt(np.maximum(square - centre**2, (_STEP / 4) ** 2)))


def _posterior(
    log_likelihood: np.ndarray, log_alpha: np.ndarray, shapes: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Four rows by gene: the log evidence, and the means of alpha, of its logarithm and of that squared."""
    powers = np.array([np.ones(len(log_alpha)), np.exp(log_alpha), log_alpha, log_alpha**2])
    found = np.empty((4, len(shapes)))
    for first in range(0, len(shapes), _GENES_IN_CACHE):
        rows = slice(first, first + _GENES_IN_CACHE)
        joint = log_likelihood[rows] + log_gamma_density(log_alpha, shapes[rows, None], rates[rows, None])
        largest = joint.max(axis=1)
        # Exponentials that underflow are many times slower.
        sums = powers @ np.exp(np.maximum(joint - largest[:, None], -100)).T
        found[0, rows], found[1:, rows] = largest + np.log(sums[0]), sums[1:] / sums[0]
    return found


def _hat_functions(abundance: np.ndarray) -> np.ndarray:
    """Genes x knots: the basis of functions that are linear between quantiles, and level beyond them."""
    count = int(np.clip(len(abundance) // _GENES_PER_KNOT, 1 + (len(abundance) >= 20), _MOST_KNOTS))
    knots = np.unique(np.quantile(abundance, np.linspace(0.01, 0.99, count)).round(6))
    return np.column_stack([np.interp(abundance, knots, unit) for unit in np.eye(len(knots))])
