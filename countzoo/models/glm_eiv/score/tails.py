"""What a score would be by chance: its distribution if the target had fallen on other cells.

That is a permutation test. It takes the gene's residuals as they are, so it holds when the negative binomial
is wrong, and one extreme cell is as surprising as its being among the perturbed, and no more.

The subset of cells that stands for a target has the target's share of the variance, not of the cells: deep
cells count for more. Cells of doubtful state add normal noise.
"""

import numpy as np

from countzoo.models.glm_eiv.score.statistic import Comparisons, Residuals, Scores
from countzoo.numerics.saddlepoint import SubsetSum

_BINS = 48


def by_chance(gene: Residuals, cells: Comparisons, found: Scores) -> tuple[SubsetSum, np.ndarray]:
    """For each target, the distribution and the observed score on its scale."""
    # Cells with T = level, and noise for the rest, match the second, third and fourth powers of T.
    third, fourth = cells.purity
    level = fourth / third
    share = np.minimum(third * found.tt_w / (level**3 * found.w), 1 - 1e-9)
    variance = share * (1 - share) * found.w
    blur = np.maximum(found.plain_variance / (level**2 * variance) - 1, 0)
    # The plain GLM has taken up this share of its cells' variance.
    fitted = min(cells.covariates.shape[1] / cells.reference.sum(), 0.9)
    observed = found.z * np.sqrt(variance * (1 + blur) * (1 - fitted))
    return SubsetSum(*_histograms(gene.values, cells), share, blur), observed


def _histograms(residuals: np.ndarray, cells: Comparisons) -> tuple[np.ndarray, np.ndarray]:
    """Each target's compared cells in bins that widen away from zero: their means and their counts."""
    place = np.arcsinh(residuals / (np.abs(residuals).mean() + 1e-300))
    bins = ((place - place.min()) * ((_BINS - 0.5) / (np.ptp(place) + 1e-300))).astype(np.intp)
    added, targets = cells.added, len(cells.membership)
    own = cells.outside[added.indices]
    slots = _BINS * np.arange(targets).repeat(np.diff(added.indptr)) + bins[own]
    counts, sums = (
        np.bincount(bins, terms * cells.reference, _BINS)
        + np.bincount(slots, terms[own], targets * _BINS).reshape(targets, _BINS)
        for terms in (np.ones(len(bins)), residuals)
    )
    return sums / np.maximum(counts, 1), counts
