"""The Normal half of AMAP's prior, and the weights of all components, by EM.

The E step sees each gene's likelihood gathered onto one grid of log fold changes, so it is a matrix product.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_STEP = 0.07
GRID = np.sinh(_STEP * np.arange(-48, 49))
_MOST_NORMALS = 6
_NULL_BIAS = 9
"""Pseudo-genes on the null, so that a tie between null and nearly null goes to the null."""
_FLOOR = 0.1
"""Pseudo-genes on every component, so that no change is ruled out."""
_PATIENCE = 500
"""Iterations at its present rate in which a larger mixture must be able to earn its price."""
_GENES_IN_CACHE = 1000


class Evidence(NamedTuple):
    """Each gene's likelihood: at zero, and its integral against the hat function of each point of `GRID`."""

    at_zero: np.ndarray
    gathered: np.ndarray
    classes: np.ndarray
    """Genes x abundance classes: the likelihood of the gene's level."""


class Limits(NamedTuple):
    least_sd: float
    tolerance: float
    max_iterations: int


@dataclass(frozen=True)
class Effects:
    """Effect class 0 is the point at zero, and class 1 is a fixed, wide normal for the rare extreme gene."""

    weights: np.ndarray
    """Abundance classes x effect classes."""
    means: np.ndarray
    sds: np.ndarray
    trace: np.ndarray
    """The log-likelihood, with the weights' prior, at each iteration."""
    converged: bool


def fit_effects(
    evidence: Evidence, estimates: np.ndarray, errors: np.ndarray, limits: Limits, count: int | None
) -> Effects:
    """With `count` free normals, or with as many as BIC prefers."""
    clear = np.r_[estimates[np.abs(estimates) > 2 * np.hypot(errors, limits.least_sd)], -1, 1]
    widest = float(np.clip(np.abs(clear).max() / 2, 2, 4))
    # A normal has a mean, an sd, and a weight in each abundance class but the nearly empty wide one.
    price = (1 + evidence.classes.shape[1]) * np.log(len(estimates)) / 2

    def fitted(size: int, goal: float = -np.inf) -> Effects:
        means = np.quantile(clear, (np.arange(size) + 0.5) / size)
        sds = np.full(size, max(clear.std() / size, limits.least_sd))
        return _em(evidence, np.r_[0, 0, means], np.r_[0, widest, sds], limits, goal)

    if count:
        return fitted(count)
    best = fitted(1)
    for size in range(2, _MOST_NORMALS + 1):
        extra = size + 2 - len(best.means)
        goal = best.trace[-1] + extra * price
        if fitted(size, goal).trace[-1] > goal:
            best = fitted(size)
        elif extra == 2:  # Effects come in pairs of opposite sign, so one more normal may gain nothing.
            break
    return best


def _em(evidence: Evidence, means: np.ndarray, sds: np.ndarray, limits: Limits, goal: float) -> Effects:
    """It also stops when it rises too slowly to reach the log-likelihood `goal`."""
    pseudo_genes = _FLOOR + _NULL_BIAS * (np.arange(len(means)) == 0) / evidence.classes.shape[1]
    weights = np.outer(evidence.classes.mean(axis=0), pseudo_genes + 10 / len(means))
    weights, trace, least_null = _best_weights(weights, None), [-np.inf], None
    for _ in range(limits.max_iterations):
        log_likelihood, members, on_grid = _expect(evidence, weights, means, sds)
        trace.append(log_likelihood + (pseudo_genes * np.log(weights)).sum())
        if trace[-1] - trace[-2] < max(limits.tolerance, (goal - trace[-1]) / _PATIENCE):
            if least_null is not None:
                return Effects(weights, means, sds, np.array(trace[1:]), converged=True)
            least_null = weights[:, 0].sum()
        weights = _best_weights(members + pseudo_genes, least_null)
        on_grid /= on_grid.sum(axis=1, keepdims=True)
        centres = on_grid @ GRID
        spreads = np.sqrt((on_grid * (GRID - centres[:, None]) ** 2).sum(axis=1))
        # No normal may be narrower than the grid can show.
        floor = np.maximum(limits.least_sd, np.minimum(sds[2:], _STEP * np.hypot(centres, 1.5)))
        means, sds = np.r_[means[:2], centres], np.r_[sds[:2], np.maximum(spreads, floor)]
    return Effects(weights, means, sds, np.array(trace[1:]), converged=False)


def _expect(
    evidence: Evidence, weights: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, each component's expected genes, and those of each free normal along the grid."""
    scores = (GRID[:, None] - means[1:]) / sds[1:]
    densities = np.exp(-(scores**2) / 2) / (sds[1:] * np.sqrt(2 * np.pi))
    log_likelihood, members, on_grid = 0.0, np.zeros_like(weights), np.zeros((len(means) - 2, len(GRID)))
    for first in range(0, len(evidence.at_zero), _GENES_IN_CACHE):
        at_zero, gathered, classes = (values[first : first + _GENES_IN_CACHE] for values in evidence)
        likelihoods, priors = np.vstack([at_zero, (gathered @ densities).T]), weights.T @ classes.T
        marginal = (priors * likelihoods).sum(axis=0)
        log_likelihood += np.log(marginal).sum()
        members += ((likelihoods / marginal) @ classes).T
        on_grid += (priors[2:] / marginal) @ gathered
    return log_likelihood, weights * members, on_grid * densities.T[1:] + 1e-300


def _best_weights(counts: np.ndarray, least_null: float | None) -> np.ndarray:
    """All abundance classes have one share of unchanged genes until that is known; then each may have more.

    Left free, a class with a slight bias of its own, as the most abundant genes often have, loses its null.
    Left tied, a class of changed genes, such as those that are off in one group, takes the others' nulls.
    """
    totals, changed = counts.sum(axis=1, keepdims=True), counts[:, 1:]
    if least_null is None:
        null = np.full_like(totals, counts[:, 0].sum() / counts.sum())
    else:
        null = np.maximum(counts[:, :1] / totals, least_null)
    return np.hstack([null, (1 - null) * changed / changed.sum(axis=1)[:, None]]) * totals / counts.sum()
