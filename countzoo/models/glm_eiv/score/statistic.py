"""One gene's score for each target.

Without an effect, the gene says nothing of who is perturbed. So the declaration falls apart into the gene's
plain GLM and the target's mixture, and its slope by the effect is

    U = sum_i T_i r_i       T_i = P(perturbed_i | guide_i),  r_i = (y_i - mean_i) / (1 + dispersion * mean_i)

Its variance is V = sum_i w_i T_i^2, with w_i that of r_i. The covariates are first projected out of T, under
the weights w and within the cells that are compared.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countzoo.data.sparse_rows import SparseRows
from countzoo.protocol import Arrays

_RIDGE = 1e-10
"""The compared cells may lack a level of a factor."""
_LEAST_UNEXPLAINED = 1e-3
_LEAST_LEFT = 0.2
"""Of a score's variance. With less, the target has no more than the two cells."""


class Residuals(NamedTuple):
    """Of one gene, for each cell."""

    values: np.ndarray
    weights: np.ndarray
    """Their variances."""
    excess: np.ndarray
    """The part of those that is beyond a Poisson's, and so grows with the square of the mean."""


@dataclass(frozen=True)
class Comparisons:
    """Which cells each target compares, and how likely each of them is to be perturbed."""

    membership: SparseRows
    """Targets x cells, without the negligible probabilities."""
    reference: np.ndarray
    """Whether a cell is compared for every target. Any other is only for the targets that it may carry."""
    covariates: np.ndarray
    """Cells x coefficients, the intercept first."""

    def of(self, targets: np.ndarray) -> "Comparisons":
        if np.array_equal(targets, np.arange(len(self.membership))):
            return self
        return Comparisons(SparseRows.of(self.first[targets]), self.reference, self.covariates)

    @cached_property
    def first(self) -> sparse.csr_array:
        """T."""
        return self.membership.to_scipy()

    @cached_property
    def second(self) -> sparse.csr_array:
        """The squares of T."""
        return self.first.power(2)

    @cached_property
    def purity(self) -> tuple[np.ndarray, np.ndarray]:
        """Each target's sums of T^3 and of T^4 over that of T^2. Both are 1 if no cell is in doubt."""
        second, third, fourth = (self.first.power(power).sum(axis=1) for power in (2, 3, 4))
        return third / second, fourth / second

    @cached_property
    def outside(self) -> np.ndarray:
        """The cells that are not of the reference."""
        return np.flatnonzero(~self.reference)

    @cached_property
    def added(self) -> sparse.csr_array:
        """Targets x those cells: 1 where the target adds the cell to its comparison."""
        return (self.first[:, self.outside] > 0).astype(float)

    def totals(self, terms: np.ndarray) -> np.ndarray:
        """For each target, the sum of `terms` times the covariates over its compared cells."""
        outside = terms[self.outside, None] * self.covariates[self.outside]
        return (terms * self.reference) @ self.covariates + self.added @ outside


class Scores(NamedTuple):
    """For each target. All but the first two are plain sums over the compared cells, with no projection."""

    score: np.ndarray
    variance: np.ndarray
    r: np.ndarray
    w: np.ndarray
    t_r: np.ndarray
    t_w: np.ndarray
    tt_w: np.ndarray
    tt_excess: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return self.score / np.sqrt(self.variance)

    @property
    def share(self) -> np.ndarray:
        """Of the perturbed among the compared cells, by weight."""
        return self.t_w / self.w

    @property
    def plain_variance(self) -> np.ndarray:
        """With the intercept alone projected out."""
        return self.tt_w - self.t_w**2 / self.w


def scores(gene: Residuals, cells: Comparisons) -> Scores:
    """The variance is NaN where the covariates leave next to nothing of a target's membership."""
    weighted = gene.weights * cells.covariates.T
    products = cells.first @ np.vstack([gene.values, weighted]).T
    t_r, cross = products[:, 0], products[:, 1:]
    tt_w, tt_excess = (cells.second @ np.column_stack([gene.weights, gene.excess])).T

    information, slopes = np.stack(list(map(cells.totals, weighted)), axis=1), cells.totals(gene.values)
    w = information[:, 0, 0]
    ridge = _RIDGE * w[:, None, None] * np.eye(len(weighted))
    projection = np.linalg.solve(information + ridge, cross[..., None])[..., 0]
    variance = tt_w - np.vecdot(projection, cross)
    variance = np.where(variance > _LEAST_UNEXPLAINED * tt_w, variance, np.nan)
    score = t_r - np.vecdot(projection, slopes)
    return Scores(score, variance, slopes[:, 0], w, t_r, cross[:, 0], tt_w, tt_excess)


def without_strongest(gene: Residuals, cells: Comparisons, found: Scores, wanted: np.ndarray) -> Arrays:
    """As `influence.without_strongest`, for the `wanted` targets. The log-likelihood is taken as the parabola
    that has the score's slope and variance."""
    score, variance, membership = found.score.copy(), found.variance.copy(), cells.first
    for target in np.flatnonzero(wanted):
        entries = slice(*membership.indptr[target : target + 2])
        own, centred = membership.indices[entries], membership.data[entries] - found.share[target]
        terms = centred * gene.values[own]
        two = np.argpartition(-np.sign(score[target]) * terms, min(1, len(own) - 1))[:2]
        score[target] -= terms[two].sum()
        variance[target] -= centred[two] ** 2 @ gene.weights[own[two]]
    change, is_left = found.score / found.variance, variance > _LEAST_LEFT * found.variance
    gain = np.where(is_left, change * (score - change * variance / 2), 0)
    return {
        "gain_of_two": found.z**2 / 2 - gain,
        "gain_of_rest": gain,
        "score_of_rest": np.where(is_left, score**2 / variance, 0),
    }
