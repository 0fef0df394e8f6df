"""Posterior summaries from a mode, when the user has chosen priors.

A normal approximation at the mode takes the variances as known, which few groups do not allow. So each gene
is fitted at many values of them, and the posterior of its coefficients is the weighted mixture of those fits.
In the fits a normal stands in for the prior on effects. A fold change then gets its prior back, on a grid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

from countzoo.design.random_terms import RandomDesign
from countzoo.engine.chunks import map_units
from countzoo.models.geomx.de.prior import widened
from countzoo.models.mixed.components import as_columns, spreads
from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.likelihood import Gene
from countzoo.models.mixed.marginal import conditional_mode
from countzoo.models.mixed.positions import Positions
from countzoo.models.mixed.quadrature import Points, fit_at_points, normalised
from countzoo.models.mixed.state import State
from countzoo.models.priors.contrasts import OnContrasts
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.numerics.linalg import inverse_root, product
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Mode
from countzoo.results.effects import wald_test
from countzoo.results.table import LOG2

# In log2. A prior may have a narrow peak at zero, and the data may lie far from it.
_TABULATED = 1e-3 * np.sinh(np.linspace(-13, 13, 20_001))
_ABOUT_ZERO = 1e-3 * np.sinh(np.linspace(-11, 11, 111))
_SDS_FROM_MEAN = np.linspace(-8, 8, 81)
_MIDDLE = (0.4, 0.6)


class _StandIn:
    """For each gene and tested fold change, the normal that follows its prior about the mode."""

    def __init__(self, effect: OnContrasts, mode: Mode) -> None:
        self._effect, self._table = effect, effect.prior.log_density(_TABULATED)
        at = mode.values["coef"] @ effect.effects.T
        step = np.linalg.norm(effect.effects @ mode.roots["coef"], axis=-1)
        below, middle, above = (effect.leverages * self._log_prior(at + side * step) for side in (-1, 0, 1))
        # A heavy tail curves upwards, and counts as straight.
        self._precision = np.maximum(2 * middle - below - above, 0) / step**2
        self._pull = self._precision * at + (above - below) / (2 * step)

    def of_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        rows, free = self._effect.effects, self._effect.free / FREE_SCALE
        return rows.T * self._precision[:, None] @ rows + free.T @ free, self._pull @ rows

    def log_ratio(self, contrast: np.ndarray, gene: int, log2_fc: np.ndarray) -> np.ndarray:
        """Of the prior to the stand-in, if the contrast is a multiple of one that has the prior."""
        for at, row in enumerate(self._effect.effects * LOG2):
            multiple = row @ contrast / (contrast @ contrast)
            if np.abs(row - multiple * contrast).max() < 1e-8 * np.abs(row).max():
                value = multiple * log2_fc
                normal = (self._pull[gene, at] - self._precision[gene, at] * value / 2) * value
                return self._effect.leverages[at] * self._log_prior(value) - normal
        return np.zeros_like(log2_fc)

    def _log_prior(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, _TABULATED, self._table, -np.inf, -np.inf)


class _Fits(NamedTuple):
    """Each array is genes x points, and then has its own axes."""

    log_weight: np.ndarray
    spreads: Arrays
    contrasts: list[tuple[np.ndarray, np.ndarray]]
    """Each one's estimate, and the root of its covariance."""


def averaged_posterior(
    state: State, priors: Priors, mode: Mode, contrasts: list[np.ndarray]
) -> tuple[list[Arrays], Arrays]:
    """The columns that draws would give: each contrast's, and those of the dispersion and the variances."""
    with np.errstate(all="ignore"):  # A gene that did not converge may have any values.
        stand_in = priors.effect and _StandIn(priors.effect, mode)
        fits = _fits(state, priors, mode, contrasts, stand_in and stand_in.of_coefficients())
        weights, tests = normalised(fits.log_weight), []
        for contrast, (estimates, roots) in zip(contrasts, fits.contrasts, strict=True):
            normal = _by_moments(weights, estimates, roots)
            if len(contrast) > 1:
                tests.append({"tail": normal["p_value"] / 2})
                continue
            ratio = partial(stand_in.log_ratio, contrast[0]) if stand_in else lambda _, at: np.zeros_like(at)
            sds = np.linalg.norm(roots[:, :, 0], axis=-1)
            tests.append(_on_grids(normal, weights, estimates[..., 0] / LOG2, sds / LOG2, ratio))
        medians = {name: _median(values, weights) for name, values in fits.spreads.items()}
    return tests, as_columns(state.study.random, medians)


def _fits(state: State, priors: Priors, mode: Mode, contrasts: list[np.ndarray], stand_in: Tree) -> _Fits:
    layout, units = state.study.layout(), state.units()
    anchor, centre, root = map_units(_about_mode, (units, mode.position, mode.root), (layout, priors))
    widths = [(state.study.precision, 0.0)]
    if priors.wide_share is not None:
        widths.append(widened(state.study.precision))
    reduce, found = partial(_reduced, state.study.random, contrasts), []
    for precision, log_odds in widths:
        own = units | {"anchor": anchor, "precision": np.broadcast_to(precision, units["precision"].shape)}
        fits = fit_at_points(
            layout, priors._replace(wide_share=None), own, centre, root, reduce, stand_in=stand_in
        )
        found.append(fits._replace(log_weight=fits.log_weight + log_odds))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *found)


def _about_mode(unit: Tree, shared: Tree) -> Tree:
    """The predictor there; and without the coefficients, the mode and a root of the covariance about it."""
    (data, position, root), (layout, priors) = unit, shared
    gene = Gene(layout, **data)
    positions = Positions(gene, priors)
    at, others = positions.at(position), positions.names != "coef"
    covariance = product(root[others], root[others].T)
    return (
        gene.predictor(at, conditional_mode(gene, at)),
        position[others],
        product(covariance, inverse_root(covariance)),
    )


def _reduced(random: RandomDesign, contrasts: list[np.ndarray], points: Points) -> _Fits:
    coef, coef_root = points.finite_fits()
    sites = {name: values for name, values in points.at._asdict().items() if values is not None}
    with np.errstate(all="ignore"):
        return _Fits(
            points.log_weight, spreads(random, sites), [(coef @ c.T, c @ coef_root) for c in contrasts]
        )


def _by_moments(weights: np.ndarray, estimates: np.ndarray, roots: np.ndarray) -> Arrays:
    """The columns of the normal that has the mixture's mean and covariance."""
    mean = np.einsum("gp,gpi->gi", weights, estimates)
    parts = np.concatenate([roots, (estimates - mean[:, None])[..., None]], axis=-1)
    parts = (np.sqrt(weights)[..., None, None] * parts).transpose(0, 2, 1, 3)
    return wald_test(mean, parts.reshape(*mean.shape, -1))


def _on_grids(
    normal: Arrays,
    weights: np.ndarray,
    centres: np.ndarray,
    sds: np.ndarray,
    log_ratio: Callable[..., np.ndarray],
) -> Arrays:
    found = np.full((5, len(weights)), np.nan)
    for gene in np.flatnonzero(np.isfinite(normal["log2_fc"] + normal["se"])):
        grid = np.union1d(_ABOUT_ZERO, normal["log2_fc"][gene] + normal["se"][gene] * _SDS_FROM_MEAN)
        centre, sd, weight = (each[gene, weights[gene] > 0, None] for each in (centres, sds, weights))
        # A point's weight already has the prior itself, at that point's estimate.
        logs = (
            np.log(weight / sd)
            - ((grid - centre) / sd) ** 2 / 2
            + log_ratio(gene, grid)
            - log_ratio(gene, centre)
        )
        density = np.exp(logs - logs.max()).sum(axis=0)
        density /= np.trapezoid(density, grid)
        mean = np.trapezoid(grid * density, grid)
        interval = np.interp([0.025, 0.975], cumulative_trapezoid(density, grid, initial=0), grid)
        zero = np.abs(grid).argmin()
        lfsr = min(np.trapezoid(density[side], grid[side]) for side in (slice(zero + 1), slice(zero, None)))
        found[:, gene] = mean, np.trapezoid((grid - mean) ** 2 * density, grid) ** 0.5, *interval, lfsr
    return dict(zip(("log2_fc", "se", "lower", "upper", "lfsr"), found, strict=True)) | {"tail": found[-1]}


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the points. The mean of the middle values does not jump from one point to the next."""
    values = np.moveaxis(values, (0, 1), (-2, -1))
    order = values.argsort(axis=-1)
    below = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    shares = np.diff(below.clip(*_MIDDLE), prepend=_MIDDLE[0]) / np.ptp(_MIDDLE)
    return (shares * np.take_along_axis(values, order, -1)).sum(axis=-1, where=shares != 0).T
