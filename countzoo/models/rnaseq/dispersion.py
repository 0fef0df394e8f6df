"""Dispersions from Cox-Reid likelihoods, shared between genes of like abundance.

A gene's estimate maximises  APL_gene + weight * (mean APL of its neighbours)  on a spline through a grid.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import zeta

from countzoo.design.design import Design
from countzoo.engine.chunks import map_units
from countzoo.errors import InputError, warn
from countzoo.models.rnaseq.glm import Genes, GLMFit, fit_along, fit_glm
from countzoo.numerics.negative_binomial import saturated_log_prob
from countzoo.numerics.spline import spline_maximum

_WINDOW_SHARE = 0.015
_STEADY_NEIGHBOURS = 300
"""What that share gives on each side among 20,000 genes. Smaller genomes get as near to it as 5% allows."""
_FEWEST_NEIGHBOURS = 30
_FIRST_GRID = (-8, 2)
_WIDEST_GRID = (-30, 10)
"""The ends of the grid, as powers of two."""
_FEWEST_FOR_PRIOR_DF = 30
_LARGEST_PRIOR_DF = 1000.0
_ROUGH = 1e-3
"""Newton's tolerance from a good start; its last step then leaves about a thousandth of a standard error."""


@dataclass(frozen=True)
class Dispersions:
    shrunk: np.ndarray
    """What the tests use."""
    trend: np.ndarray
    """From the neighbours alone."""
    own: np.ndarray
    """From the gene alone; at an end of the grid if its maximum lies beyond."""
    prior_df: float
    """The neighbours' weight, times the residual degrees of freedom."""


class AdjustedLikelihood:
    """Cox and Reid's: the log-likelihood, less half the log determinant of the coefficients' information."""

    def __init__(self, genes: Genes) -> None:
        # The costliest part of the density depends on the count alone, and counts recur.
        places, self._counts = pd.factorize(genes.counts.ravel())
        ends = np.arange(0, len(places) + 1, genes.counts.shape[1])
        self._weights = csr_array((genes.units()["weights"].ravel(), places, ends))

    def __call__(self, cox_reid: np.ndarray, dispersion: float) -> np.ndarray:
        saturated = map_units(saturated_log_prob, self._counts, np.float64(dispersion), widest=8192)
        return self._weights @ saturated + cox_reid


class Profile:
    """Each gene's adjusted likelihood at dispersions that double from 2 ** `lowest`."""

    def __init__(self, genes: Genes, abundance: np.ndarray) -> None:
        self.genes, self.abundance = genes, abundance
        self.lowest, self._adjusted = _FIRST_GRID[0], AdjustedLikelihood(genes)
        grid = 2.0 ** np.arange(_FIRST_GRID[0], _FIRST_GRID[1] + 1)
        coefs, cox_reid = fit_along(genes, grid, _ROUGH)
        self._coefs = list(coefs.transpose(1, 0, 2))
        self.own = np.column_stack(list(map(self._adjusted, cox_reid.T, grid)))
        self.neighbours = neighbour_means(self.own, abundance)

    @property
    def log_grid(self) -> np.ndarray:
        return np.log(2) * (self.lowest + np.arange(self.own.shape[1]))

    def fit(self, dispersion: np.ndarray) -> GLMFit:
        """The GLMs at other dispersions, each started from the nearest point of the grid."""
        nearest = np.clip(np.rint(np.log2(dispersion)).astype(int) - self.lowest, 0, len(self._coefs) - 1)
        return fit_glm(
            self.genes, dispersion, np.array(self._coefs)[nearest, np.arange(len(nearest))], _ROUGH
        )

    def maximum(self, own_weight: float, neighbour_weight: float) -> np.ndarray:
        """The best dispersions. The grid grows until it binds only where a count's noise is Poisson."""
        typical = self.genes.counts.mean(axis=1)
        while True:
            objective = own_weight * self.own + neighbour_weight * self.neighbours
            best, points = objective.argmax(axis=1), objective.shape[1]
            if self.lowest > _WIDEST_GRID[0] and (2.0**self.lowest * typical[best == 0] > 0.02).any():
                self._extend(down=True)
            elif self.lowest + points <= _WIDEST_GRID[1] and (best == points - 1).any():
                self._extend(down=False)
            else:
                return 2 ** (self.lowest + spline_maximum(objective))

    def _extend(self, *, down: bool) -> None:
        place = 0 if down else len(self._coefs)
        nearest = self._coefs[:2] if down else self._coefs[:-3:-1]
        self.lowest -= down
        dispersion = 2.0 ** (self.lowest + place)
        fit = fit_glm(self.genes, dispersion, 2 * nearest[0] - nearest[-1], _ROUGH)
        column = self._adjusted(fit.cox_reid, dispersion)
        self._coefs.insert(place, fit.coef)
        self.own = np.insert(self.own, place, column, axis=1)
        self.neighbours = np.insert(self.neighbours, place, neighbour_means(column, self.abundance), axis=1)


def estimate_dispersions(profile: Profile, prior_df: float | None) -> Dispersions:
    """`prior_df` is estimated unless given."""
    trend = profile.maximum(own_weight=0, neighbour_weight=1)
    if prior_df is None:
        prior_df = _estimate_prior_df(profile, trend)
    shrunk = profile.maximum(own_weight=1, neighbour_weight=prior_df / profile.genes.residual_df)
    return Dispersions(shrunk, trend, 2 ** (profile.lowest + spline_maximum(profile.own)), prior_df)


def trend_without_replicates(genes: Genes, design: Design, abundance: np.ndarray) -> np.ndarray:
    """The trend of a smaller design, in which samples that differ only by the last term are replicates."""
    terms = [(term, columns) for term, columns in design.terms.items() if columns]
    if not terms:
        raise InputError("Dispersions cannot be estimated without replicates. Give one, as dispersion = 0.1.")
    term, columns = terms[-1]
    warn(
        f"There are no replicates: the design {design.formula!r} has as many coefficients as samples (is a "
        f"sample id used as a factor?), so dispersions cannot be estimated in the usual way. They were taken "
        f"from the trend over genes with {term!r} left out, which counts its real effects as noise. Treat "
        "the results as exploratory, or give a dispersion known from like experiments."
    )
    pooled = replace(genes, design=np.delete(genes.design, columns, axis=1))
    return Profile(pooled, abundance).maximum(own_weight=0, neighbour_weight=1)


def average_log_cpm(counts: np.ndarray, log_size: np.ndarray) -> np.ndarray:
    """log2 counts per million of a one-group NB fit at dispersion 0.05, two reads added to each count."""
    size = np.exp(log_size)
    added = 2 * size / size.mean(axis=-1, keepdims=True)
    counts, size = counts + added, size + 2 * added
    rate = counts.sum(axis=1) / size.sum(axis=-1)
    for _ in range(4):
        precision = 1 / (1 + 0.05 * rate[:, None] * size)
        rate = np.einsum("gs,gs->g", precision, counts) / (precision * size).sum(axis=1)
    return np.log2(1e6 * rate)


def neighbour_means(values: np.ndarray, abundance: np.ndarray) -> np.ndarray:
    """Each row's mean over the genes nearest to it in abundance. Tied genes are in or out together."""
    order = np.argsort(abundance)
    ranked = abundance[order].round(8)  # Rounding errors must not break ties.
    reach = max(
        round(_WINDOW_SHARE * len(order)), min(_STEADY_NEIGHBOURS, len(order) // 20), _FEWEST_NEIGHBOURS
    )
    below, through = np.searchsorted(ranked, ranked, "left"), np.searchsorted(ranked, ranked, "right")
    first, last = below[np.maximum(below - reach, 0)], through[np.minimum(through + reach, len(order)) - 1]
    sums = np.insert(values[order].cumsum(axis=0), 0, 0, axis=0)
    means = np.empty_like(values)
    means[order] = ((sums[last] - sums[first]).T / (last - first)).T
    return means


def _estimate_prior_df(profile: Profile, trend: np.ndarray) -> float:
    """From how much the deviances at the trend vary beyond chance (Smyth 2004).

    If they follow a scaled F(d, d0), their logarithms have variance trigamma(d / 2) + trigamma(d0 / 2).
    """
    genes, abundance, fit = profile.genes, profile.abundance, profile.fit(trend)
    # A gene with a group of zeros has fewer degrees of freedom than the design's.
    usable = (genes.means(fit.coef).min(axis=1) > 1e-3) & (fit.deviance > 1e-6)
    if usable.sum() < _FEWEST_FOR_PRIOR_DF:
        return 20.0
    spread = np.log(fit.deviance[usable])
    excess = np.var(spread - neighbour_means(spread, abundance[usable])) - zeta(2, genes.residual_df / 2)
    candidates = np.geomspace(_LARGEST_PRIOR_DF, 0.1, 2000)
    return float(np.interp(excess, zeta(2, candidates / 2), candidates))
