"""Calls that rest on one or two samples: without those, less than half of the log fold change is left.

The negative binomial follows arithmetic means, which a few high counts can carry. The mark looks at the
estimate and not at the p-value, since in a small experiment any call needs all its samples to be significant.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.errors import warn
from countzoo.models.nb_glm.classical import with_half_a_read
from countzoo.models.rnaseq.glm import FREE_SCALE, Genes
from countzoo.results.overview import is_called

_NOTABLE_SHARE = 0.1
"""Negative binomial counts give about 0.02 with three samples a group, and less with more."""
_NOTABLE_NUMBER = 5
_MOST_STEPS = 50
_LAST_STEP = 0.05
"""Newton's method then leaves an error of about its square."""


def rests_on_few(genes: Genes, dispersion: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """For each of these genes. Half a read keeps the estimates finite when a group is left without any."""
    if not (genes.residual_df and len(dispersion)):
        return np.zeros(len(dispersion), bool)
    genes = with_half_a_read(genes)
    coef = rough_fit(genes, dispersion, genes.log_rates() @ np.linalg.pinv(genes.design).T)
    # A joint test is judged along the direction of the gene's own effect.
    effect = coef @ np.linalg.pinv(contrast) @ contrast
    kept = _without_strongest(_pulls(genes, dispersion, coef, effect), genes.design)
    rest = rough_fit(replace(genes, weights=genes.weights * kept), dispersion, coef)
    return (rest * effect).sum(axis=1) < (effect**2).sum(axis=1) / 2


def warn_if_many_rest_on_few(table: pd.DataFrame, contrast: str) -> None:
    marked, calls = table["rests_on_few"].sum(), is_called(table).sum()
    if marked >= max(_NOTABLE_SHARE * calls, _NOTABLE_NUMBER):
        warn(
            f"For {contrast!r}, {marked:,} of the {calls:,} calls rest on one or two samples (see the column "
            "rests_on_few). On such data nb_glm makes far more false calls than its FDR says. Use robust_glm, "
            "which works on the log scale, where a few high counts weigh less."
        )


def rough_fit(genes: Genes, dispersion: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The coefficients of `fit_glm`. With weights by gene, that would add a program to compile to every run."""
    coef, moving = start.copy(), np.arange(len(start))
    for _ in range(_MOST_STEPS):
        scores, _, covariance = _derivatives(genes.subset(moving), dispersion[moving], coef[moving])
        step = np.einsum("gij,gj->gi", covariance, scores @ genes.design)
        length = np.abs(step).max(axis=1)
        coef[moving] += step / np.maximum(length, 1)[:, None]
        if not len(moving := moving[length > _LAST_STEP]):
            break
    return coef


def _derivatives(genes: Genes, dispersion: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each count's score and information about its log mean, and the covariance of the coefficients."""
    mu, size = genes.means(coef), coef.shape[1]
    variance_factor = 1 + dispersion[:, None] * mu
    damped = genes.weights / variance_factor
    information = damped * mu * (1 + dispersion[:, None] * genes.counts) / variance_factor
    precision = (information @ _products(genes.design)).reshape(-1, size, size) + np.eye(size) / FREE_SCALE**2
    return damped * (genes.counts - mu), information, np.linalg.inv(precision)


def _products(design: np.ndarray) -> np.ndarray:
    return (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)


def _pulls(genes: Genes, dispersion: np.ndarray, coef: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Genes x samples: how far each count draws the estimate in that direction, by one Newton step."""
    scores, information, covariance = _derivatives(genes, dispersion, coef)
    leverage = information * (covariance.reshape(len(coef), -1) @ _products(genes.design).T)
    reach = np.einsum("gij,gj->gi", covariance, direction) @ genes.design.T
    return reach * scores / np.maximum(1 - leverage, 1e-9)


def _without_strongest(pulls: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Which samples stay when two go. One without which a coefficient could not be estimated always does."""
    rows, kept, axes = np.arange(len(pulls)), np.ones(pulls.shape, bool), np.linalg.qr(design)[0]
    spare = 1 - (axes**2).sum(axis=1)
    first = np.where(spare > 1e-6, pulls, -np.inf).argmax(axis=1)
    kept[rows, first] = False
    if len(design) - design.shape[1] > 1:
        spare = spare - (axes[first] @ axes.T) ** 2 / spare[first, None]
        kept[rows, np.where(kept & (spare > 1e-6), pulls, -np.inf).argmax(axis=1)] = False
    return kept
