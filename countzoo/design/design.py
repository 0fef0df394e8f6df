"""A design as plain data: it is stored with a fit, and answers new contrasts without the formula parser."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """What it takes to put a question by names, and to see when one is doubtful.

    Attributes:
        coefficients: All of the user's, with any that were dropped as redundant.
        to_internal: From weights on those to a row, as `cells` describes it.
        redundancy: Why some were dropped.
        pieces: The model matrix as runs of columns: each a scale, and the [variable, is reduced] multiplied.
        codings: Variable -> its points in the full and in the reduced coding. A factor's are its levels.
        hypotheses: Term -> the rows that are all zero if it has no effect.
        variables: Term -> its factors and covariates.
        written: Term -> its text in a formula.
        codes: Factor -> each sample's level, by number.
        covariates: Column of numbers that enters as it is -> how many values it has.
        recoded: Columns of three numbers or more that are factors only because the fit's contrast named them.
        unlike_r: Why R would order the coefficients otherwise, if it would.
        groupings: Column that puts samples into units, such as donors -> each sample's unit, by number.
        modelled: Those of them that random terms allow for.
        random_terms: As the user wrote them.
        numbers: Column that a covariate reads -> each sample's value, from which come its centre or knots.
    """

    coefficients: list[str]
    to_internal: np.ndarray
    redundancy: str
    pieces: list
    codings: dict[str, list[np.ndarray]]
    hypotheses: dict[str, np.ndarray]
    variables: dict[str, list[str]]
    written: dict[str, str]
    codes: dict[str, np.ndarray]
    covariates: dict[str, int]
    recoded: list[str]
    unlike_r: str
    groupings: dict[str, np.ndarray]
    modelled: list[str]
    random_terms: list[str]
    numbers: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Design:
    """A model matrix in a well-conditioned internal basis, and the way back to the user's coefficients.

    Terms are named as in the formula, except that a factor goes by its column: `C(batch):x` is "batch:x".

    Attributes:
        formula: As the user wrote it.
        coefficients: The names of the user's p coefficients, less any that are redundant.
        matrix: Samples x p, internal basis. Column 0 is all ones if the model contains the constant.
        basis: p x p, with `user_coef = basis @ internal_coef`.
        terms: Term -> its internal columns. The constant belongs to no term.
        levels: Factor -> level -> the internal design row at that level, with equal weight on the levels
            of other factors and with covariates at their mean. The reference level is first.
        term_coefficients: Term -> the names of its user coefficients.
        interacts_with: Factor or covariate -> those with which it shares an interaction, if any.
        last_term: The last term that is not part of an interaction; tested by default. Empty for `~ 1`.
        layout: None in a fit that release 0.1 stored.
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
    layout: Layout | None

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def has_intercept(self) -> bool:
        return np.allclose(self.matrix[:, 0], 1)


def leverages(matrix: np.ndarray) -> np.ndarray:
    """Each sample's, in an unweighted fit of this model matrix."""
    return (np.linalg.qr(matrix)[0] ** 2).sum(axis=1)


def among_replicates(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each sample, the mean of the `values` of the samples that share its fitted value, or much of it."""
    span = np.linalg.qr(matrix)[0]
    if values.ndim == 1:  # No matrix of samples x samples, which cells would not fit in.
        return ((span @ (span.T * values @ span)) * span).sum(axis=1) / leverages(matrix)
    return values @ (span @ span.T) ** 2 / leverages(matrix)
