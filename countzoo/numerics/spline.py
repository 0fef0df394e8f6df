"""The cubic spline of Forsythe, Malcolm and Moler through evenly spaced values, for many rows at once.

Places are in units of the spacing, from 0 at the first value. SciPy's splines lack this end condition: the
third derivative at each end is that of the cubic through the four nearest values.
"""

import numpy as np


def spline_maximum(values: np.ndarray) -> np.ndarray:
    """Where each row's spline is highest, searching the two pieces beside its highest value."""
    best = values.argmax(axis=1)[:, None]
    pieces = np.clip(best + np.array([-1, 0]), 0, values.shape[1] - 2)
    a, b, c, d = (np.take_along_axis(power, pieces, axis=1) for power in _coefficients(values))
    # The root of b + 2 c t + 3 d t^2 at which the curvature is negative, in a form that allows d = 0.
    with np.errstate(all="ignore"):
        t = b / (np.sqrt(c**2 - 3 * b * d) - c)
        heights = np.where((t >= 0) & (t <= 1), a + t * (b + t * (c + t * d)), -np.inf)
    heights = np.hstack([np.take_along_axis(values, best, axis=1), heights])
    return np.take_along_axis(np.hstack([best, pieces + t]), heights.argmax(axis=1)[:, None], axis=1)[:, 0]


def spline_values(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row's spline at the same places."""
    pieces = np.clip(places.astype(int), 0, values.shape[1] - 2)
    a, b, c, d = (power[:, pieces] for power in _coefficients(values))
    t = places - pieces
    return a + t * (b + t * (c + t * d))


def _coefficients(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of a + b t + c t^2 + d t^3 on each piece."""
    identity = np.eye(values.shape[1])
    first, second, third = (np.diff(identity, order, axis=0) for order in (1, 2, 3))
    left = np.vstack([first[0], identity[:-2] + 4 * identity[1:-1] + identity[2:], first[-1]])
    curvature = values @ np.linalg.solve(left, np.vstack([third[0], 6 * second, third[-1]])).T
    slope = np.diff(values) - (2 * curvature[:, :-1] + curvature[:, 1:]) / 6
    return values[:, :-1], slope, curvature[:, :-1] / 2, np.diff(curvature) / 6
