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
_TOLERANCE = 5e-3
_MOST_ITERATIONS = 2000


class Evidence(NamedTuple):
    """Each gene's likelihood: at zero, and its integral against the hat function of each point of `GRID`."""

    at_zero: np.ndarray
    gathered: np.ndarray
    classes: np.ndarray
    """Genes x abundance classes: the likelihood of the gene's level."""


@dataclass(frozen=True)
class Effects:
    """Effect class 0 is the point at zero, and class 1 is a fixed, wide normal for the rare extreme gene."""

    weights: np.ndarray
    """Abundance classes x effect classes."""
    means: np.ndarray
    sds: np.ndarray
    trace: np.ndarray
    """The log-likelihood, with the weights' prior, at each iteration."""

    @property
    def converged(self) -> bool:
        return len(self.trace) < _MOST_ITERATIONS


def fit_effects(
    evidence: Evidence, estimates: np.ndarray, errors: np.ndarray, least_sd: float, count: int | None
) -> Effects:
    """With `count` free normals, or with as many as BIC prefers."""
    clear = np.r_[estimates[np.abs(estimates) > 2 * np.hypot(errors, least_sd)], -1, 1]
    widest = float(np.clip(np.abs(clear).max() / 2, 2, 4))
    price = (2 + evidence.classes.shape[1]) * np.log(len(estimates)) / 2

    def climbed(size: int) -> Effects:
        means = np.quantile(clear, (np.arange(size) + 0.5) / size)
        sds = np.full(size, max(clear.std() / size, least_sd))
        return climb(evidence, np.r_[0, 0, means], np.r_[0, widest, sds], least_sd)

    if count:
        return climbed(count)
    best = climbed(1)
    for size in range(2, _MOST_NORMALS + 1):
        extra, fitted = size + 2 - len(best.means), climbed(size)
        if fitted.trace[-1] - best.trace[-1] > extra * price:
            best = fitted
        elif extra == 2:  # Effects come in pairs of opposite sign, so one more normal may gain nothing.
            break
    return best


def climb(evidence: Evidence, means: np.ndarray, sds: np.ndarray, least_sd: float) -> Effects:
    pseudo_genes = _FLOOR + _NULL_BIAS * (np.arange(len(means)) == 0) / evidence.classes.shape[1]
    weights = np.outer(evidence.classes.mean(axis=0), pseudo_genes + 10 / len(means))
    weights, trace, least_null = _best_weights(weights, None), [-np.inf], None
    while len(trace) <= _MOST_ITERATIONS:
        densities = np.exp(-(((GRID[:, None] - means[1:]) / sds[1:]) ** 2) / 2) / (
            sds[1:] * np.sqrt(2 * np.pi)
        )
        likelihoods = np.column_stack([evidence.at_zero, evidence.gathered @ densities])
        priors = evidence.classes @ weights
        inverse = 1 / np.einsum("gm,gm->g", priors, likelihoods)[:, None]
        trace.append(float((pseudo_genes * np.log(weights)).sum() - np.log(inverse).sum()))
        if trace[-1] - trace[-2] < _TOLERANCE:
            if least_null is not None:
                break
            least_null = weights[:, 0].sum()
        counts = weights * (evidence.classes.T @ (likelihoods * inverse)) + pseudo_genes
        weights = _best_weights(counts, least_null)
        on_grid = ((priors * inverse)[:, 2:].T @ evidence.gathered) * densities.T[1:] + 1e-300
        on_grid /= on_grid.sum(axis=1, keepdims=True)
        centres = on_grid @ GRID
        spreads = np.sqrt((on_grid * (GRID - centres[:, None]) ** 2).sum(axis=1))
        # No normal may be narrower than the grid can show.
        floor = np.maximum(least_sd, np.minimum(sds[2:], _STEP * np.hypot(centres, 1.5)))
        means, sds = np.r_[means[:2], centres], np.r_[sds[:2], np.maximum(spreads, floor)]
    return Effects(weights, means, sds, np.array(trace[1:]))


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
