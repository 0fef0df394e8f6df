"""The baseline that calls a cell perturbed when its guide count reaches a cut-off, and what that costs.

Its estimate tends to the true effect times the attenuation

    gamma(c) = P(perturbed | guide >= c) - P(perturbed | guide < c)

exactly for a Gaussian gene without covariates, and to first order in the effect otherwise.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.models.glm_eiv.response import fit_glm
from countzoo.models.glm_eiv.updates import Pair


def thresholded_effect(pair: Pair, start: Array, cutoff: Array) -> tuple[Array, Array]:
    """The gene's effect and its standard error; NaN unless both sides of the cut-off have reads."""
    called = (pair.guide.readings["values"] >= cutoff).astype(float)
    unshrunk = replace(pair.gene, effect_prior=None)
    best, effect = fit_glm(unshrunk.given(called), start), pair.gene.coefficients - 1
    reads = pair.gene.readings["values"] if pair.gene.kind.likelihood.counts else jnp.ones(pair.cells)
    reads *= pair.gene.weights
    usable = best.converged & (called @ reads > 0) & ((1 - called) @ reads > 0)
    withheld = jnp.where(usable, 0, jnp.nan)
    return best.position[effect] + withheld, jnp.linalg.norm(best.root[effect]) + withheld


def attenuation(guide: np.ndarray, membership: np.ndarray, cutoff: float) -> tuple[float, float, float]:
    """gamma at the cut-off, the cut-off that makes it largest, and that largest; from fitted memberships."""
    levels = np.unique(guide)
    if len(levels) < 2:
        return np.nan, np.nan, np.nan
    level_of = np.searchsorted(levels, guide)
    cells, perturbed = np.bincount(level_of).cumsum(), np.bincount(level_of, membership).cumsum()
    gamma = (perturbed[-1] - perturbed[:-1]) / (cells[-1] - cells[:-1]) - perturbed[:-1] / cells[:-1]
    place = np.searchsorted(levels, cutoff) - 1
    return gamma[place] if 0 <= place < len(gamma) else np.nan, levels[1:][gamma.argmax()], gamma.max()
