"""An effect and its standard error from the score's own sums.

If the effect multiplies a count by 1 + c, its residual's expectation is w T c, however large c is. So U / V
estimates the change on the scale of the counts. As a log fold change it would stop at -1 for a silenced gene.
"""

import numpy as np

from countzoo.models.glm_eiv.score.statistic import Comparisons, Scores
from countzoo.protocol import Arrays

_FEWEST_READS = 0.5


def quick_estimates(found: Scores, cells: Comparisons, *, counts: bool) -> Arrays:
    """In natural logs. `empty` is whether the lower of the two groups has less than half a read."""
    change = found.score / found.variance
    if not counts:
        return {"effect": change, "error": found.variance**-0.5, "empty": np.zeros(len(change), bool)}

    # Levels are relative to the plain GLM. The lower one is taken from its own cells, to keep its digits.
    falls, share = change < 0, found.share
    plain_change = (found.t_r - share * found.r) / found.plain_variance
    of_perturbed = 1 + (found.t_r + change * (found.t_w - found.tt_w)) / found.t_w
    of_others = 1 + found.r / found.w - share * plain_change
    lower = np.where(falls, of_perturbed, of_others)
    least = _FEWEST_READS / np.where(falls, found.tt_w, found.w - found.t_w)
    low, high = np.maximum(lower, least), np.maximum(lower + np.abs(change), least)
    perturbed, others = np.where(falls, low, high), np.where(falls, high, low)

    def variance_at(level: np.ndarray) -> np.ndarray:
        return level * (1 + (level - 1) * found.tt_excess / found.tt_w)

    # Some of the cells that count as perturbed are not, and vary as the others do.
    third, fourth = cells.purity
    between = (third - fourth) * change**2 * found.tt_w / cells.second.sum(axis=1)
    mixed = third * variance_at(perturbed) + (1 - third) * variance_at(others) + between
    variance = (1 - share) * mixed / perturbed**2 + share * variance_at(others) / others**2
    error = np.sqrt(variance / found.variance)
    return {"effect": np.log(perturbed / others), "error": error, "empty": lower < least}
