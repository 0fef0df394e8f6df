"""A design's rows at chosen levels, which of their combinations can be estimated, and what those mean.

A *row* here has a weight for each internal column and then one for each redundant column that was dropped. It
can be estimated if those last weights are zero.
"""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from countzoo.design.design import Design, Layout
from countzoo.errors import InputError

Cell = Mapping[str, str | float]
"""A level for some factors, and a value for some covariates."""

_ZERO = 1e-7
_MOST_CELLS, _MOST_NAMED = 200, 6


def layout_of(design: Design) -> Layout:
    if design.layout is None:
        raise InputError("A fit that countzoo 0.1 stored cannot answer this kind of contrast. Fit again.")
    return design.layout


def row_at(design: Design, cell: Cell) -> np.ndarray:
    """With equal weight on the levels of other factors, and other covariates at their mean."""
    if design.layout is None and len(cell) == 1:
        ((factor, level),) = cell.items()
        return design.levels[factor][str(level)]
    layout = layout_of(design)

    def coded(variable: str, reduced: bool) -> np.ndarray:
        points = layout.codings[variable][reduced]
        if variable not in cell:
            return points.mean(axis=0)[None]
        if variable in design.levels:
            return points[[list(design.levels[variable]).index(str(cell[variable]))]]
        return np.array([[cell[variable]]], float)

    return (user_rows(layout.pieces, coded, 1) @ layout.to_internal)[0]


def user_rows(pieces: list, coded: Callable[[str, bool], np.ndarray], count: int) -> np.ndarray:
    """`coded(variable, reduced)` gives that variable's columns, for all `count` rows or as one for all."""
    columns = []
    for scale, parts in pieces:
        product = np.full((count, 1), scale)
        for variable, reduced in parts:  # The first part varies fastest.
            product = (coded(variable, reduced)[:, :, None] * product[:, None, :]).reshape(count, -1)
        columns.append(product)
    return np.hstack(columns)


def slope_at(design: Design, covariate: str, cell: Cell) -> np.ndarray:
    low, high = layout_of(design).codings[covariate][0][:, 0]
    return (row_at(design, {**cell, covariate: high}) - row_at(design, {**cell, covariate: low})) / (
        high - low
    )


def is_estimable(design: Design, rows: np.ndarray) -> bool:
    return bool((np.abs(rows[..., design.size :]) <= _ZERO * np.abs(rows).max()).all())


def estimable_part(design: Design, rows: np.ndarray) -> np.ndarray:
    """Independent rows that span all that can be estimated of these. If possible, these themselves."""
    if is_estimable(design, rows) and np.linalg.matrix_rank(rows, tol=_ZERO) == len(rows):
        return rows
    _, sizes, span = np.linalg.svd(rows, full_matrices=False)
    span = span[sizes > _ZERO]
    mixtures, sizes, _ = np.linalg.svd(span[:, design.size :])
    return mixtures[:, (sizes > _ZERO).sum() :].T @ span


def cell_weights(design: Design, row: np.ndarray) -> tuple[dict[str, float], str] | None:
    """A row as weights on the cells of the smallest term that can; and the covariate, for slopes."""
    if design.layout is None:
        return None

    def grid(term: str) -> list[list[str]]:
        return [list(design.levels[name]) for name in layout.variables[term] if name in design.levels]

    layout = design.layout
    for term in sorted(layout.variables, key=lambda term: len(layout.variables[term])):
        factors = [name for name in layout.variables[term] if name in design.levels]
        covariates = [name for name in layout.variables[term] if name not in factors]
        if len(covariates) > 1 or set(covariates) - set(layout.covariates):
            continue
        if math.prod(map(len, grid(term))) > _MOST_CELLS:
            continue
        cells = [dict(zip(factors, levels, strict=True)) for levels in itertools.product(*grid(term))]
        rows = np.array(
            [slope_at(design, covariates[0], each) if covariates else row_at(design, each) for each in cells]
        )
        weights = np.linalg.lstsq(rows.T, row)[0]
        if np.abs(weights @ rows - row).max() <= _ZERO * np.abs(row).max():
            named = zip(cells, weights.tolist(), strict=True)
            least = _ZERO * np.abs(weights).max()
            return {
                ":".join(cell.values()): weight for cell, weight in named if abs(weight) > least
            }, "".join(covariates)
    return None


def direction(design: Design, row: np.ndarray, otherwise: str) -> str:
    """What is over what, such as "ko vs wt" or "per unit of age"."""
    if not (found := cell_weights(design, row)) or len(found[0]) > _MOST_NAMED:
        return otherwise
    weights, covariate = found
    sides = [{name: abs(weight) for name, weight in weights.items() if sign * weight > 0} for sign in (1, -1)]
    if not covariate:
        return " vs ".join(_sum(side) or "nothing" for side in sides)
    size = max(map(abs, weights.values()))
    step = f"per {'unit' if math.isclose(size, 1) else f'{size:.4g} units'} of {covariate}"
    up, down = (_sum({name: weight / size for name, weight in side.items()}) for side in sides)
    if not sides[1]:
        return f"{step} in {up}" if up else step
    return f"{step}, {up or 'nothing'} vs {down}" if down else f"{step} less"


def _sum(weights: Mapping[str, float]) -> str:
    if len(weights) > 1 and all(math.isclose(weight * len(weights), 1) for weight in weights.values()):
        return f"mean({', '.join(weights)})"
    return " + ".join(
        name if math.isclose(weight, 1) else f"{weight:.3g}*{name}" for name, weight in weights.items()
    )
