"""A design as plain data: it is stored with a fit, and answers new contrasts without the formula parser."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Design:
    """A model matrix in a well-conditioned internal basis, and the way back to the user's coefficients.

    Terms are named as in the formula, except that a factor goes by its column: `C(batch):x` is "batch:x".

    Attributes:
        formula: As the user wrote it.
        coefficients: The names of the user's p coefficients.
        matrix: Samples x p, internal basis. Column 0 is all ones if the model contains the constant.
        basis: p x p, with `user_coef = basis @ internal_coef`.
        terms: Term -> its internal columns. The constant belongs to no term.
        levels: Factor -> level -> the internal design row at that level, with equal weight on the levels
            of other factors and with covariates at their mean. Levels are in order.
        term_coefficients: Term -> the names of its user coefficients.
        interacts_with: Factor or covariate -> those with which it shares an interaction, if any.
        last_term: The last term that is not part of an interaction; tested by default. Empty for `~ 1`.
    """

    formula: str
    coefficients: list[str]
    matrix: np.ndarray
    basis: np.ndarray
    terms: dict[str, list[int]]
    levels: dict[str, dict[str, np.ndarray]]
    term_coefficients: dict[str, list[str]]
    interacts_with: dict[str, list[str]]
    last_term: str

    @property
    def has_intercept(self) -> bool:
        return np.allclose(self.matrix[:, 0], 1)


def leverages(matrix: np.ndarray) -> np.ndarray:
    """Each sample's, in an unweighted fit of this model matrix."""
    return (np.linalg.qr(matrix)[0] ** 2).sum(axis=1)
