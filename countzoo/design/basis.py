"""Linear algebra for designs: dependent columns, and a basis that does not depend on coding or units."""

from dataclasses import dataclass

import numpy as np

# A column is an exact combination of others if this share of its norm is left after projection.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Block:
    """One term of a design.

    Attributes:
        variables: Its factors and covariates.
        columns: Its columns in the user's model matrix.
        grid: The user's design rows at every combination of its variables' points.
        scale: The root mean square over the grid that its internal columns get.
    """

    variables: frozenset[str]
    columns: list[int]
    grid: np.ndarray
    scale: float


def dependent_columns(matrix: np.ndarray, tolerance: float) -> dict[int, list[int]]:
    """Each column that is a combination of earlier ones -> those earlier columns."""
    triangle = np.asarray(np.linalg.qr(matrix / _sizes(matrix), mode="r"))
    span = np.empty((len(triangle), 0))
    kept: list[int] = []
    dependent = {}
    for index, column in enumerate(triangle.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)  # a second pass removes the first one's rounding error
        if np.linalg.norm(rest) > tolerance * np.linalg.norm(column):
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
            kept.append(index)
        else:
            weights = np.abs(np.linalg.solve(span.T @ triangle[:, kept], span.T @ column))
            dependent[index] = [kept[at] for at in np.flatnonzero(weights > 1e-6 * weights.max(initial=0))]
    return dependent


def constant_coefficients(matrix: np.ndarray, term_columns: list[list[int]]) -> np.ndarray | None:
    """The coefficients that give a column of ones, or None if the model does not contain the constant."""
    # One term usually does it alone, and solving there leaves exact zeros elsewhere.
    for columns in [*term_columns, list(range(matrix.shape[1]))]:
        part = matrix[:, columns]
        solution = _least_squares(part, np.ones((len(matrix), 1)))[:, 0]
        if np.abs(part @ solution - 1).max() < 100 * ROUNDING:
            coefficients = np.zeros(matrix.shape[1])
            coefficients[columns] = np.where(np.abs(solution) * _sizes(part) > 1e-9, solution, 0)
            return coefficients
    return None


def internal_basis(
    blocks: dict[str, Block], constant: np.ndarray | None, size: int
) -> tuple[np.ndarray, dict[str, list[int]]]:
    """The matrix that takes internal to user coefficients, and each term's internal columns.

    A term is cleared of the constant and of the terms that it contains (which must come before it), then
    made orthogonal. Both steps use the term's balanced grid, so neither the reference level nor the
    numbers of replicates affect the result, apart from a rotation within the term.
    """
    basis = np.zeros((size, size))
    constant_columns, replaced = [], None
    if constant is not None:
        basis[:, 0] = constant
        # The constant takes the place of one user column: the first of the last term that it needs.
        needed = [[column for column in block.columns if constant[column]] for block in blocks.values()]
        constant_columns, replaced = [0], next((each[0] for each in reversed(needed) if each), None)

    terms: dict[str, list[int]] = {}
    start = len(constant_columns)
    for name, block in blocks.items():
        own = np.eye(size)[:, [column for column in block.columns if column != replaced]]
        contained = [
            column for term in terms if blocks[term].variables < block.variables for column in terms[term]
        ]
        lower = basis[:, constant_columns + contained]
        own -= lower @ _least_squares(block.grid @ lower, block.grid @ own)

        triangle = np.linalg.qr(block.grid @ own, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        terms[name] = list(range(start, start + own.shape[1]))
        basis[:, terms[name]] = own @ np.linalg.inv(triangle) * block.scale * np.sqrt(len(block.grid))
        start += own.shape[1]
    return basis, terms


def _least_squares(predictors: np.ndarray, responses: np.ndarray) -> np.ndarray:
    sizes = _sizes(predictors)
    return np.linalg.lstsq(predictors / sizes, responses)[0] / sizes[:, None]


def _sizes(matrix: np.ndarray) -> np.ndarray:
    """Divisors that bring every column to order one, without squaring (which could overflow)."""
    largest = np.abs(matrix).max(axis=0)
    return np.where(largest > 0, largest, 1)
