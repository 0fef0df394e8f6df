"""Designs with more columns than their samples can tell apart: which are dropped, and which are refused."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from countzoo.design.basis import ROUNDING, dependent_columns
from countzoo.design.variables import Variable
from countzoo.errors import InputError, listed, warn

# The share of an internal column's norm (centred, so free of offsets) that earlier columns do not explain.
_DEPENDENT = 1e-7
_NEARLY_DEPENDENT = 1e-4


class Redundancy(NamedTuple):
    columns: list[int]
    """Of the user's model matrix."""
    reasons: list[str]


def find_redundancy(
    formula: str,
    matrix: np.ndarray,
    columns: Mapping[str, list[int]],
    members: Mapping[str, list[Variable]],
    codes: Mapping[str, np.ndarray],
) -> Redundancy:
    """Empty cells and nested factors are ordinary. A term that is redundant in itself is a mistake."""
    dependent = dependent_columns(matrix, ROUNDING)
    term_of = {column: term for term, own in columns.items() for column in own}
    reasons = []
    for column, sources in dependent.items():
        term = term_of.get(column, "Intercept")
        variables = members.get(term, [])
        rivals = dict.fromkeys(term_of[each] for each in sources if term_of.get(each, term) != term)
        problem = f"The design {formula!r} is not of full rank: {term!r} cannot be estimated, because"
        factors = [each for each in variables if each.levels]
        if empty := _empty_cells(factors, codes):
            reasons.append(f"no sample has {listed(empty)}")
        elif rivals and (sum(not each.levels for each in variables) > 1 or "**" in term):
            raise InputError(
                f"{problem} it is confounded with {listed(rivals)}. Remove one of these terms or, if it "
                "multiplies covariates that lie far from zero, center() them first."
            )
        elif rivals:
            reasons.append(f"{term!r} is confounded with {listed(rivals)}")
        elif factors and len(variables) > 1:
            reasons.append(f"in {term!r}, a covariate does not vary within every level")
        elif any(each in term_of for each in sources):
            raise InputError(
                f"{problem} its columns are dependent. Lower its degree or, for cr() and cc(), add "
                "constraints='center'."
            )
        else:
            raise InputError(f"{problem} it has the same value in every sample. Remove it from the design.")
    return Redundancy(list(dependent), list(dict.fromkeys(reasons)))


def independent_columns(
    formula: str, matrix: np.ndarray, terms: dict[str, list[int]], expected: int
) -> list[int]:
    """Of the internal matrix, where exactly `expected` columns should be redundant."""

    def involved(dependent: dict[int, list[int]]) -> str:
        last = max(dependent)
        return listed(name for name, columns in terms.items() if {last, *dependent[last]} & set(columns))

    dependent = dependent_columns(matrix, _NEARLY_DEPENDENT)
    if len(dependent) > expected:
        nearly, dependent = dependent, dependent_columns(matrix, _DEPENDENT)
        if len(dependent) == expected:
            names = involved({column: nearly[column] for column in nearly.keys() - dependent.keys()})
            warn(
                f"In the design {formula!r}, {names} are almost confounded, so their separate effects are "
                "unreliable. Remove one or, for powers of a covariate, use poly()."
            )
    if len(dependent) != expected:
        raise InputError(
            f"The design {formula!r} is not of full rank: "
            f"{involved(dependent) if dependent else 'its terms'} are confounded up to rounding error. "
            "Remove one of these terms, or center() its covariates."
        )
    return [column for column in range(matrix.shape[1]) if column not in dependent]


def without_redundancy(
    matrix: np.ndarray, basis: np.ndarray, kept: list[int], dropped: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """From weights on all internal columns to a row; and from the `kept` ones' coefficients to the user's.

    The user's `dropped` coefficients are held at zero, as R does it.
    """
    size = len(basis)
    to_rows, others = np.eye(size)[:, kept], [column for column in range(size) if column not in kept]
    if not others:
        return to_rows, basis
    unseen = np.eye(size)[:, others] - to_rows @ np.linalg.lstsq(matrix[:, kept], matrix[:, others])[0]
    some, free = basis @ to_rows, basis @ unseen
    user = some - free @ np.linalg.solve(free[dropped], some[dropped])
    return np.hstack([to_rows, unseen]), np.delete(user, dropped, axis=0)


def _empty_cells(factors: list[Variable], codes: Mapping[str, np.ndarray]) -> list[str]:
    if len(factors) < 2:
        return []
    present = set(zip(*(codes[factor.name].tolist() for factor in factors), strict=True))
    return [
        " and ".join(f"{factor.name} = {factor.levels[at]}" for factor, at in zip(factors, cell, strict=True))
        for cell in itertools.product(*(range(len(factor.levels)) for factor in factors))
        if cell not in present
    ]
