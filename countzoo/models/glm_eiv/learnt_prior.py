"""The learnt prior on effects: Student's t about zero, as wide as the pairs' own estimates make likely."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from countzoo.engine.chunks import map_units, take
from countzoo.errors import InputError
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.priors.prior import Prior
from countzoo.numerics.newton import minimise
from countzoo.numerics.subsample import evenly_by_rank
from countzoo.numerics.trees import Tree
from countzoo.protocol import Problem
from countzoo.results.table import LOG2

_DEGREES = 3
_FEWEST_PAIRS, _MOST_PAIRS = 10, 2000
_LARGEST_LOGIT_SE = 0.5
"""Beyond it a pair has no clear group of perturbed cells."""
# Student's t is a normal whose precision is gamma distributed. These are evenly spaced in their logarithm.
_PRECISIONS = np.geomspace(1e-8, 20, 60)
_LOG_SHARES = stats.gamma.logpdf(_PRECISIONS, _DEGREES / 2, scale=2 / _DEGREES) + np.log(_PRECISIONS)


def learnt_prior(scale: float) -> Prior:
    return Prior(f"StudentT({_DEGREES}, 0, {scale:.3g})")


def learn_scale(problem: Problem) -> float:
    """In log2, from a problem that has only the weak priors."""
    start = np.column_stack([problem.start[site] for site in sorted(problem.start)])
    units = take({"data": problem.units, "position": start}, evenly_by_rank(problem.names, _MOST_PAIRS))
    effect, error, sound = map_units(_estimate, units, problem.shared, label="Learning the prior")
    if sound.sum() < _FEWEST_PAIRS:
        raise InputError(
            f'The prior "learnt" needs the effects of {_FEWEST_PAIRS} pairs, and {sound.sum()} could be '
            'estimated. Add pairs, or give a distribution such as "StudentT(3, 0, 1)".'
        )
    return likeliest_scale(effect[sound] / LOG2, error[sound] / LOG2)


def likeliest_scale(effect: np.ndarray, error: np.ndarray) -> float:
    """At least half the median error, since under a narrower prior a typical posterior can have two peaks."""

    def log_likelihood(scale: float) -> float:
        sds = np.sqrt(error[:, None] ** 2 + scale**2 / _PRECISIONS)
        return logsumexp(_LOG_SHARES + stats.norm.logpdf(effect[:, None], scale=sds), axis=1).sum()

    least = np.median(error) / 2
    return float(max(np.geomspace(least, max(least, np.abs(effect).max()), 100), key=log_likelihood))


def _estimate(unit: Tree, shared: Tree) -> Tree:
    pair = Pair(**unit["data"], **shared)
    best = minimise(lambda at: pair.indicators(at).marginal(), unit["position"], tolerance=1e-6)
    errors, effect = jnp.linalg.norm(best.root, axis=1), pair.gene.coefficients - 1
    return best.position[effect], errors[effect], best.converged & (errors[-1] < _LARGEST_LOGIT_SE)
