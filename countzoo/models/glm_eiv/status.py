"""Whether a pair's two groups of cells are real, and how well they are told apart."""

import numpy as np

from countzoo.errors import listed, warn
from countzoo.models.glm_eiv.declaration import Form
from countzoo.protocol import INVERTED, NO_SEPARATION, OK, Arrays

_CLEAR_Z = 3.0
# In log-likelihood. Two groups fitted to noise gain a few units, with their three further parameters.
_LEAST_GAIN = 10.0
# Without background reads the guide's effect runs off to infinity, where its z-score means nothing.
_BACKGROUND_FREE = 10.0
_LARGEST_DOUBT = 0.25


def separation(
    values: Arrays, errors: Arrays, guide_gain: np.ndarray, converged: np.ndarray, guide: Form
) -> np.ndarray:
    """Each pair is "ok" if its second group has more than a few cells, and clearly more guide reads."""
    distinct, inverted = values["pi"] > 2 * errors["pi"], False
    if not guide.zero_inflated:
        effect, error = values["guide_coef"][:, -1], errors["guide_coef"][:, -1]
        unbounded = (np.abs(effect) > _BACKGROUND_FREE) & guide.family.counts
        distinct, inverted = distinct & ((np.abs(effect) > _CLEAR_Z * error) | unbounded), effect < 0
    # An unfinished fit has no standard errors to judge by, but its gain does tell.
    alike = (guide_gain < _LEAST_GAIN) | (converged & ~distinct)
    return np.select([alike, converged & inverted], [NO_SEPARATION, INVERTED], OK)


def warn_of_overlap(names: np.ndarray, pi: np.ndarray, pi_se: np.ndarray, cells: int) -> None:
    """Where overlap leaves the size of the perturbed group in doubt, the likelihood is far from normal."""
    # The binomial variance would be there even if every cell's group were known.
    doubtful = pi_se**2 - pi * (1 - pi) / cells > (_LARGEST_DOUBT * pi) ** 2
    if doubtful.any():
        warn(
            f"The two groups of cells are poorly identified in {doubtful.sum():,} of {len(names):,} pairs "
            f"({listed(names[doubtful], 3)}): their overlap leaves pi uncertain by more than "
            f"{_LARGEST_DOUBT:.0%}; see pi_se. Take these effects and intervals as rough."
        )
