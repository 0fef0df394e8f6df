"""Loadings of unwanted variation, from the cells: negative binomial GLM-PCA with condition as a covariate.

For cell c and gene g, the mean is total[c] level[condition[c], g] exp(factors[c]' loadings[g]).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from countzoo.errors import InputError, warn

_MOST_CELLS = 10_000
_VALUES_AT_ONCE = 2**20
_MOST_ITERATIONS = 40
_SETTLED = 1e-3


def serving_cells(condition: np.ndarray, has_reads: np.ndarray) -> np.ndarray:
    """Of many cells, evenly spaced ones serve."""
    cells = np.argsort(condition, kind="stable")
    cells = cells[has_reads[cells]]
    return cells[:: -(-len(cells) // _MOST_CELLS)]


def glm_pca(matrix: Any, condition: np.ndarray, number: int) -> np.ndarray:
    """Genes x `number` loadings, from cells x genes."""
    matrix = sparse.csr_array(matrix, dtype=np.float32)
    cells = serving_cells(condition, matrix.sum(axis=1) > 0)
    matrix, condition = matrix[cells].T.tocsr(), np.unique(condition[cells], return_inverse=True)[1]
    if min(len(cells) - condition.max() - 1, matrix.shape[0]) < 5 * number:
        raise InputError(
            f"unwanted_factors = {number} needs cell-level counts, with at least {5 * number} more "
            "cells than conditions. For summed counts, give `unwanted_loadings`."
        )
    totals, member = matrix.sum(axis=0), np.eye(condition.max() + 1, dtype=np.float32)[condition]
    level = (matrix @ member + 0.1) / (totals @ member)
    factors, loadings = (
        _start(matrix, totals, member, number),
        np.zeros((matrix.shape[0], number), np.float32),
    )
    dispersion, step = np.full((len(level), 1), 0.5, np.float32), max(1, _VALUES_AT_ONCE // len(cells))

    def working(rows: slice, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = level[rows][:, condition] * totals * np.exp((loadings[rows] @ factors.T).clip(-10, 10))
        weight = mean / (1 + dispersion[rows] * mean)
        return mean, weight, (counts / mean - 1) * weight

    for _ in range(_MOST_ITERATIONS):
        slope, information, before = (
            np.zeros_like(factors),
            np.zeros((len(cells), number**2), np.float32),
            loadings.copy(),
        )
        for rows in (slice(first, first + step) for first in range(0, len(level), step)):
            counts = matrix[rows].toarray()
            _, weight, score = working(rows, counts)
            loadings[rows] += _scoring_step(score @ factors, weight @ _products(factors), loadings[rows])
            mean, weight, score = working(rows, counts)
            level[rows] *= np.exp(((score @ member) / (weight @ member + 0.1)).clip(-1, 1))
            excess = ((counts - mean) ** 2 - mean).sum(axis=1, keepdims=True) / (mean**2).sum(
                axis=1, keepdims=True
            )
            dispersion[rows] = excess.clip(0.01, 10)
            slope += score.T @ loadings[rows]
            information += weight.T @ _products(loadings[rows])
        factors += _scoring_step(slope, information, factors)
        factors -= member @ (member.T @ factors / member.sum(axis=0)[:, None])
        if _moved(before, loadings) < _SETTLED:
            break
    else:
        warn(
            f"The loadings of unwanted variation were still moving after {_MOST_ITERATIONS} iterations. "
            "Try fewer factors."
        )
    return np.linalg.svd(loadings.astype(float), full_matrices=False)[0] * np.sqrt(len(loadings))


def _start(matrix: Any, totals: np.ndarray, member: np.ndarray, number: int) -> np.ndarray:
    """Principal components of log counts, less what the conditions and the depth explain."""
    logs = matrix.multiply(np.median(totals) / totals).tocsr().log1p()
    basis = np.linalg.qr(member)[0]

    def centred(vectors: np.ndarray) -> np.ndarray:
        return vectors - basis @ (basis.T @ vectors)

    operator = sparse.linalg.LinearOperator(
        logs.shape, lambda v: logs @ centred(v), lambda u: centred(logs.T @ u), dtype=np.float32
    )
    return (
        svds(operator, number, v0=np.ones(min(logs.shape)) + np.cos(np.arange(min(logs.shape))))[2].T
        * np.sqrt(len(totals))
    ).astype(np.float32)


def _products(vectors: np.ndarray) -> np.ndarray:
    return (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)


def _scoring_step(slope: np.ndarray, information: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Fisher scoring under a standard normal prior, by at most 1 in any coordinate."""
    size = slope.shape[1]
    step = np.linalg.solve(information.reshape(-1, size, size) + np.eye(size), (slope - current)[..., None])[
        ..., 0
    ]
    return (step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)).astype(np.float32)


def _moved(before: np.ndarray, after: np.ndarray) -> float:
    """The share of the loadings that lies outside their previous span. Only the span matters to the model."""
    outside = after - before @ np.linalg.lstsq(before, after)[0]
    return float((outside**2).sum() / (after**2).sum())
