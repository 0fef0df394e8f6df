"""The part of the hidden variation that happens to line up with a contrast, where no residual can show it.

It shows in the unchanged genes instead: their estimates follow their loadings on the hidden factors, and
scatter more or less widely about that. Both are learnt here, from the bulk of the genes. The changed genes
must not count, or a response whose strength differs between samples would pass for a hidden factor.

Estimates are in units in which an unchanged gene's are expected to have the gene's own variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtri

from countzoo.models.robust_glm.sample_noise import GENES_PER_FACTOR, SampleNoise
from countzoo.numerics.mixtures import component_probabilities

STRETCH_DF = 100.0
"""Genes differ in how much of that scatter they carry. With this, real null data have the right tails."""
_BROAD, _SHARP = 1.0, 6.0
"""Values of the focus: a gene at t standard errors from the fit has the weight exp(-focus t^2 / 2) in it."""
_CLEARLY_CLOSER = 0.95
_LEEWAY = 1.3
"""Under random labels the scatter seldom strays further. More would cost real, dense effects their power."""
_FAR_BEYOND = 2.0
_LEAST_UNCHANGED = 1 / 3
_WIDTHS = np.array([1.0, 3, 9, 27])
"""The sds of unchanged genes' estimates, and of three classes of changed ones."""
_PRIOR_GENES = 30
_MOST_ROUNDS, _SETTLED = 40, 1e-3


@dataclass(frozen=True)
class Alignment:
    centre: np.ndarray
    """The genes' mean loadings."""
    slopes: np.ndarray
    """Of the estimates on the centred loadings and, last, on a constant: an error in the size factors."""
    slope_covariance: np.ndarray
    """For a scatter of 1."""
    scatter: np.ndarray
    """The symmetric root of the covariance of unchanged genes' estimates about that regression."""
    is_capped: bool = False
    """Whether the bulk of the genes scatters more than chance would explain, so that many must be changed."""
    is_close: bool = False
    """Whether the hidden factors follow the contrast more closely than chance would explain."""
    is_response: bool = False
    """Whether there is no bulk of unchanged genes to learn from, so that nothing was adjusted for."""

    @classmethod
    def none(cls, noise: SampleNoise, rows: int) -> "Alignment":
        """That of a plain estimate, which varies as much as an average residual."""
        size, scatter = noise.factors + 1, np.eye(rows) * noise.unexplained**-0.5
        return cls(np.zeros(size - 1), np.zeros((size, rows)), np.zeros((size, size)), scatter)

    def predictors(self, loadings: np.ndarray) -> np.ndarray:
        return np.column_stack([loadings - self.centre, np.ones(len(loadings))])

    @property
    def mean_scatter(self) -> float:
        """As a variance."""
        return float((self.scatter**2).sum() / len(self.scatter))


def with_stretch(df: Any, rows: int) -> Any:
    """The degrees of freedom of a variance times the stretch, which evens out over a joint test's rows."""
    return 1 / (1 / df + 1 / (STRETCH_DF * rows))


def align(
    estimates: np.ndarray, loadings: np.ndarray, variance: np.ndarray, df: np.ndarray, noise: SampleNoise
) -> Alignment:
    """`estimates` is genes x the contrast's rows; `variance` and `df` describe each gene's posterior."""
    centre = np.average(loadings, axis=0, weights=1 / variance)
    rows, sd = estimates.shape[1], np.sqrt(variance)[:, None]
    none = replace(Alignment.none(noise, rows), centre=centre)
    if len(estimates) < GENES_PER_FACTOR:
        return none
    x, y, typical_df = none.predictors(loadings) / sd, estimates / sd, float(np.median(df))
    # Medians of several rows would depend on how the levels are coded.
    start = np.vstack([none.slopes[1:], (np.median if rows == 1 else np.mean)(estimates, axis=0)])

    def fitted(focus: float) -> Alignment:
        slopes, covariance = _regress_on_the_bulk(x, y, start, typical_df, focus)
        scatter = _null_covariance(y - x @ slopes, with_stretch(typical_df, rows), noise.unexplained**-0.5)
        variances, directions = np.linalg.eigh(scatter)
        return Alignment(centre, slopes, covariance, directions * np.sqrt(variances) @ directions.T)

    # The broad fit is the more precise, but many changed genes can draw it to their own line.
    broad, sharp = fitted(_BROAD), fitted(_SHARP)
    best = sharp if sharp.mean_scatter < _CLEARLY_CLOSER**2 * broad.mean_scatter else broad
    return _within_chance(best, noise)


def _within_chance(found: Alignment, noise: SampleNoise) -> Alignment:
    """To unchanged genes a contrast is a direction like any other, so the residuals tell what chance allows.

    The scatter may always be that of a plain estimate, as it is when samples come in pairs that the design
    does not name.
    """
    df, plain = len(noise.spreads), noise.unexplained**-0.5
    most = max(_LEEWAY, plain)
    sds, directions = np.linalg.eigh(found.scatter)
    rows, explained = len(sds), (found.slopes[:-1] ** 2).sum() / plain**2
    is_capped, is_close = bool(sds.max() > most), bool(explained > rows * fdtri(rows, df, 0.99))
    if (is_capped and is_close) or sds.max() > _FAR_BEYOND * most:
        return replace(Alignment.none(noise, rows), is_response=True)
    scatter = directions * sds.clip(1 / _LEEWAY, most) @ directions.T
    return replace(found, scatter=scatter, is_capped=is_capped, is_close=is_close)


def _regress_on_the_bulk(
    x: np.ndarray, y: np.ndarray, slopes: np.ndarray, df: float, focus: float
) -> tuple[np.ndarray, np.ndarray]:
    """Welsch's regression, begun from no slope, which finds the line that the genes lie closest to."""
    rows = y.shape[1]
    focus /= rows
    for _ in range(_MOST_ROUNDS):
        squares = ((y - x @ slopes) ** 2).sum(axis=1)
        scale = np.median(squares) / (rows * fdtri(rows, df, 0.5)) + 1e-12
        root = np.exp(-focus * squares / (4 * scale))
        # Far genes count for nothing, and their tiny weights would slow the arithmetic.
        near = np.flatnonzero(root > 0.02)
        weighted = x[near] * root[near, None]
        inverse = np.linalg.inv(weighted.T @ weighted + 1e-6 * np.eye(len(slopes)))
        previous, slopes = slopes, inverse @ (weighted.T @ (y[near] * root[near, None]))
        if ((slopes - previous) ** 2).sum() < scale * _SETTLED**2 * len(slopes):
            break
    return slopes, inverse * (1 + focus) * ((1 + focus) / (1 + 2 * focus)) ** (rows / 2 + 1)


def _null_covariance(misfits: np.ndarray, df: float, widest_start: float) -> np.ndarray:
    """By EM in a mixture of Student's t, whose wider components hold the changed genes."""
    rows, shares = misfits.shape[1], np.r_[0.9, np.full(len(_WIDTHS) - 1, 0.1 / (len(_WIDTHS) - 1))]
    typical = np.median((misfits**2).sum(axis=1)) / (rows * fdtri(rows, df, 0.5))
    covariance = np.eye(rows) * np.clip(typical, 1e-2, widest_start**2)
    for _ in range(_MOST_ROUNDS):
        squares = ((misfits @ np.linalg.inv(covariance)) * misfits).sum(axis=1)
        densities = -(df + rows) / 2 * np.log1p(squares[:, None] / (df * _WIDTHS**2)) - rows * np.log(_WIDTHS)
        classes = component_probabilities(densities, shares)
        unchanged, shares = classes[:, 0], classes.mean(axis=0) + 1e-12
        # Or a narrow part of the unchanged genes could pass for all of them.
        shares[0] = max(shares[0], shares[1:].sum() * _LEAST_UNCHANGED / (1 - _LEAST_UNCHANGED))
        weighted = misfits * (unchanged * (df + rows) / (df + squares))[:, None]
        total = weighted.T @ misfits + _PRIOR_GENES * np.eye(rows)
        previous, covariance = covariance, total / (unchanged.sum() + _PRIOR_GENES)
        if np.linalg.norm(covariance - previous) < _SETTLED * np.linalg.norm(covariance):
            break
    return covariance
