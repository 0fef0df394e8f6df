"""The prior on a gene's dispersion and variances, learnt from all genes.

Their logarithms follow a multivariate t about a trend in abundance. It is a joint prior because a gene that
varies much within donors also varies much between them, and its tails leave room for genes unlike the rest.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from countzoo.engine.chunks import take
from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.distributions import SHARED_PRIOR_DF, shared_log_prior
from countzoo.models.mixed.quadrature import Points, fit_at_points
from countzoo.models.mixed.state import State, VariancePrior, ordering_totals
from countzoo.numerics.subsample import evenly_by_rank

_FEWEST_GENES, _MOST_GENES, _ENOUGH_COUNTS = 200, 1000, 100_000
_GENES_A_KNOT, _MOST_KNOTS = 100, 5
_ROUNDS, _EM_STEPS = 3, 15
# What keeps a few genes from being sure of their prior: a wide one about a usual sd, worth three genes.
_USUAL_SD, _WIDE_GENES = 0.25, 3


def learn_variance_prior(rough: State, priors: Priors) -> VariancePrior:
    """By EM on the restricted likelihood. Each round fits the genes at points that cover the last prior."""
    study, layout = rough.study, rough.layout()
    totals = ordering_totals(study.units()["counts"])
    abundance = totals.real / np.exp(study.data["log_size"]).sum(axis=-1)
    most = int(np.clip(_ENOUGH_COUNTS / len(study.samples), _FEWEST_GENES, _MOST_GENES))
    rows = evenly_by_rank(abundance + 1j * totals.imag, most)
    trend, size = _trend_basis(abundance), layout.spread_count
    units, start = take((rough.units(), rough.start), rows)

    sds = np.nanmean(np.column_stack([start["cv"], start["scale"]]), axis=0)
    shears, background = size - len(sds), int("background" in start)
    usual = np.pad(np.full(len(sds), np.log(_USUAL_SD)), (0, shears))
    knots, root = np.tile(np.pad(np.log(sds), (0, shears)), (trend.shape[1], 1)), np.eye(size)
    for _ in range(_ROUNDS):
        last = VariancePrior(trend[rows] @ knots, np.linalg.inv(root))
        log_weight, points = fit_at_points(
            layout,
            priors,
            units | last.units(),
            np.pad(last.centre, ((0, 0), (0, background)), constant_values=1),
            np.tile(np.pad(root, (0, background)), (len(rows), 1, 1)),
            _weighted_coordinates,
            staggered=True,
        )
        usable = np.isfinite(log_weight).any(axis=1)
        last, points = replace(last, centre=last.centre[usable]), points[usable, :, :size]
        log_likelihood = log_weight[usable] - shared_log_prior(_squares(points, last), size, np.log1p)
        for _ in range(_EM_STEPS):
            knots, root = _em_step(knots, root, trend[rows[usable]], points, log_likelihood, usual)
    return VariancePrior(trend @ knots, np.linalg.inv(root))


def _trend_basis(abundance: np.ndarray) -> np.ndarray:
    """Genes x knots, for a broken line in the rank of the abundance."""
    knots = int(np.clip(len(abundance) // _GENES_A_KNOT, 1, _MOST_KNOTS))
    place = (pd.Series(abundance).rank().to_numpy() - 0.5) / len(abundance) * (knots - 1)
    return np.maximum(1 - np.abs(place[:, None] - np.arange(knots)), 0)


def _weighted_coordinates(points: Points) -> tuple[np.ndarray, np.ndarray]:
    return points.log_weight, points.coordinates


def _squares(points: np.ndarray, prior: VariancePrior) -> np.ndarray:
    standard = (points - prior.centre[:, None]) @ prior.whitener.T
    return np.einsum("gpi,gpi->gp", standard, standard)


def _em_step(
    knots: np.ndarray,
    root: np.ndarray,
    trend: np.ndarray,
    points: np.ndarray,
    log_likelihood: np.ndarray,
    usual: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The t is a normal with a random precision, so the M step is a weighted regression."""
    size, squares = len(root), _squares(points, VariancePrior(trend @ knots, np.linalg.inv(root)))
    weights = softmax(log_likelihood + shared_log_prior(squares, size, np.log1p), axis=1)
    weights *= (SHARED_PRIOR_DF + size) / (SHARED_PRIOR_DF + squares)

    products, sums = (trend.T * weights.sum(axis=1)) @ trend, trend.T @ (weights[:, None] @ points)[:, 0]
    ridge = (root**2).sum(axis=1)
    systems = products + ridge[:, None, None] * np.eye(len(knots))
    knots = np.linalg.solve(systems, (sums + ridge * usual).T[..., None])[..., 0].T
    deviations = (points - (trend @ knots)[:, None]).reshape(-1, size)
    scatter = (deviations.T * weights.ravel()) @ deviations + _WIDE_GENES * np.eye(size)
    return knots, np.linalg.cholesky(scatter / (len(points) + _WIDE_GENES))
