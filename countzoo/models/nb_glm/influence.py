"""Calls that rest on one or two samples: without those, less than half of the log fold change is left.

The negative binomial follows arithmetic means, which a few high counts can carry. In a small experiment every
sample matters, so the loss must also be larger than the model's own noise explains.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.errors import warn
from countzoo.models.nb_glm.classical import with_half_a_read
from countzoo.models.rnaseq.glm import FREE_SCALE, Genes
from countzoo.results.overview import is_called

_BEYOND_NOISE = 3
"""In standard deviations."""
_NOTABLE_SHARE = 0.1
_NOTABLE_NUMBER = 5
_MOST_STEPS = 50
_LAST_STEP = 0.05
"""Newton's method then leaves an error of about its square."""


def rests_on_few(genes: Genes, dispersion: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """For each of these genes. Half a read keeps the estimates finite when a group is left without any."""
    if genes.residual_df < 2 or not len(dispersion):
        return np.zeros(len(dispersion), bool)
    genes = with_half_a_read(genes, contrast)
    coef = rough_fit(genes, dispersion, genes.log_rates() @ np.linalg.pinv(genes.design).T)
    # A joint test is judged along the direction of the gene's own effect.
    effect = coef @ np.linalg.pinv(contrast) @ contrast
    kept = _without_strongest(_pulls(genes, dispersion, coef, effect), genes.design)
    fewer = replace(genes, weights=genes.weights * kept)
    loss = ((coef - rough_fit(fewer, dispersion, coef)) * effect).sum(axis=1)
    marked = loss > (effect**2).sum(axis=1) / 2
    rows = np.flatnonzero(marked)
    before, after = (
        _variance(each.subset(rows), dispersion[rows], coef[rows], effect[rows]) for each in (genes, fewer)
    )
    marked[rows] = loss[rows] ** 2 > _BEYOND_NOISE**2 * (after - before)
    return marked


def warn_if_many_rest_on_few(table: pd.DataFrame, contrast: str) -> None:
    marked, calls = table["rests_on_few"].sum(), is_called(table).sum()
    if marked >= max(_NOTABLE_SHARE * calls, _NOTABLE_NUMBER):
        warn(
            f"For {contrast!r}, {marked:,} of the {calls:,} calls rest on one or two samples (see the column "
            "rests_on_few). On such data nb_glm makes far more false calls than its FDR says. Use "
            "robust_glm, which works on the log scale, where a few high counts weigh less."
        )


def rough_fit(genes: Genes, dispersion: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`fit_glm`'s coefficients. With weights by gene, it would give every run one more program to compile."""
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


def _variance(genes: Genes, dispersion: np.ndarray, coef: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Of the estimate in that direction, from the expected information."""
    covariance = _derivatives(replace(genes, counts=genes.means(coef)), dispersion, coef)[2]
    return np.einsum("gi,gij,gj->g", direction, covariance, direction)


def _products(design: np.ndarray) -> np.ndarray:
    return (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)


def _pulls(genes: Genes, dispersion: np.ndarray, coef: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Genes x samples: how far each count draws the estimate in that direction, by one Newton step."""
    scores, information, covariance = _derivatives(genes, dispersion, coef)
    leverage = information * (covariance.reshape(len(coef), -1) @ _products(genes.design).T)
    reach = np.einsum("gij,gj->gi", covariance, direction) @ genes.design.T
    return reach * scores / np.maximum(1 - leverage, 1e-9)


def _without_strongest(pulls: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Which samples stay. Half the residual degrees of freedom do, and any that a coefficient needs."""
    rows, kept, axes = np.arange(len(pulls)), np.ones(pulls.shape, bool), np.linalg.qr(design)[0]
    spare = 1 - (axes**2).sum(axis=1)
    first = np.where(spare > 1e-6, pulls, -np.inf).argmax(axis=1)
    kept[rows, first] = False
    if len(design) - design.shape[1] >= 4:
        spare = spare - (axes[first] @ axes.T) ** 2 / spare[first, None]
        kept[rows, np.where(kept & (spare > 1e-6), pulls, -np.inf).argmax(axis=1)] = False
    return kept
