"""A design in the user's own coding, so that a prior on a coefficient means what they think."""

import numpy as np

from countzoo.design.contrast_forms import ContrastSpec
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.design import Design

_ROUNDING = 1e-11


def user_matrix(design: Design, rows: np.ndarray | None = None) -> np.ndarray:
    """Samples x coefficients, from the design's own internal rows or from others."""
    return _exact((design.matrix if rows is None else rows) @ np.linalg.inv(design.basis), axis=0)


def user_contrasts(spec: ContrastSpec, design: Design) -> dict[str, np.ndarray]:
    """Each as rows of weights on those coefficients."""
    to_user = np.linalg.inv(design.basis)
    return {each.name: _exact(each.weights @ to_user, axis=1) for each in resolve_contrasts(spec, design)}


def _exact(values: np.ndarray, axis: int) -> np.ndarray:
    """Without the rounding errors of a change of basis, after which no indicator or effect would equal 0."""
    whole = np.rint(values) + 0.0
    is_whole = np.abs(values - whole) < _ROUNDING * np.abs(values).max(axis=axis, keepdims=True)
    return np.where(is_whole, whole, values)
