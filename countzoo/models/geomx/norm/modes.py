"""The modes of all targets on one slide, by Newton's method with conjugate gradients.

A target's Hessian is the slide's precision plus a diagonal and a border. So its product with a vector is one
matrix product for all targets together, where a factorisation would cost each the cube of the ROIs.
A position is the declaration's expression, and then its background.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from scipy.special import xlogy

from countzoo.results.table import LOG2

_VALUES_AT_ONCE = 2**15
_MAX_ITERATIONS = 200
_TOLERANCE = 1e-10
"""Of the squared distance to the mode in standard errors, before a last step."""
_LONGEST_STEP = 4.0
_RESIDUAL_SHARE = 1e-3
"""Of the squared gradient, which the conjugate gradients may leave."""
_ROUNDING = 1e-12


def slide_modes(
    counts: np.ndarray, size: np.ndarray, floor: np.ndarray, precision: np.ndarray, background_sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each target's position, and whether it converged.

    `size` and `floor` are the level times the signal and background size factors; all are targets x ROIs.
    """
    prior = block_diag(precision, background_sd**-2)
    batches = np.array_split(np.arange(len(counts)), -(-counts.size // _VALUES_AT_ONCE))
    positions, converged = zip(*(_search(counts[b], size[b], floor[b], prior) for b in batches), strict=True)
    return np.concatenate(positions), np.concatenate(converged)


def _search(
    counts: np.ndarray, size: np.ndarray, floor: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    excess = np.maximum(counts - floor, np.sqrt(counts + 1))
    position = np.column_stack([np.log2(excess / size), np.ones(len(counts))])
    # The rows that have not converged, and the share of its Newton step that each will try.
    rows, share = np.arange(len(counts)), np.ones(len(counts))
    for _ in range(_MAX_ITERATIONS):
        data = counts[rows], size[rows], floor[rows], prior
        step, distance = _newton_step(position[rows], *data)
        step *= (share / np.maximum(1, np.abs(step).max(axis=1) / _LONGEST_STEP))[:, None]
        before, after = _potential(position[rows], *data), _potential(position[rows] + step, *data)
        better = after <= before + _ROUNDING * (1 + data[0].sum(axis=1) + np.abs(before))
        position[rows[better]] += step[better]
        unfinished = ~(distance < _TOLERANCE)
        rows, share = rows[unfinished], np.where(better, 1, share / 4)[unfinished]
        if not len(rows):
            break
    return position, ~np.isin(np.arange(len(counts)), rows)


def _potential(
    position: np.ndarray, counts: np.ndarray, size: np.ndarray, floor: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Minus the log density, less its constants. NaN where a mean is negative."""
    mean, departure = size * np.exp2(position[:, :-1]) + floor * position[:, -1:], _departure(position)
    return (mean - xlogy(counts, mean)).sum(axis=1) + _dot(departure @ prior, departure) / 2


def _newton_step(
    position: np.ndarray, counts: np.ndarray, size: np.ndarray, floor: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step, and its squared length in standard errors."""
    signal = size * np.exp2(position[:, :-1])
    mean, rise = signal + floor * position[:, -1:], LOG2 * signal
    slope, bend = 1 - counts / mean, counts / mean**2
    gradient = np.column_stack([slope * rise, _dot(slope, floor)]) + _departure(position) @ prior
    diagonal = np.column_stack([(bend * rise + LOG2 * slope) * rise, _dot(bend, floor**2)])
    border = bend * rise * floor

    def times_hessian(vector: np.ndarray) -> np.ndarray:
        product = vector @ prior + diagonal * vector
        product[:, :-1] += border * vector[:, -1:]
        product[:, -1] += _dot(border, vector[:, :-1])
        return product

    step = _conjugate_gradients(times_hessian, -gradient, np.abs(diagonal) + prior.diagonal() + 1e-12)
    return step, -_dot(step, gradient)


def _conjugate_gradients(
    times_matrix: Callable[[np.ndarray], np.ndarray], residual: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Solves matrix @ solution = residual for each row. A row ends early along a concave direction."""
    solution, direction = np.zeros_like(residual), residual / scale
    left = _dot(residual, direction)
    enough, going = _RESIDUAL_SHARE * left, left > 0
    for _ in range(2 * residual.shape[1]):
        bent = times_matrix(direction)
        curvature = _dot(direction, bent)
        length = np.divide(left, np.abs(curvature), out=np.zeros_like(left), where=going & (curvature != 0))
        solution += length[:, None] * direction
        residual = residual - length[:, None] * bent
        scaled = residual / scale
        before, left = left, _dot(residual, scaled)
        going &= (curvature > 0) & (left > enough)
        if not going.any():
            break
        direction = (
            scaled + np.divide(left, before, out=np.zeros_like(left), where=going)[:, None] * direction
        )
    return solution


def _departure(position: np.ndarray) -> np.ndarray:
    """From the prior's centre."""
    return position - (np.arange(position.shape[1]) == position.shape[1] - 1)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)
