"""From a formula and a sample sheet to a `Design`."""

import itertools
import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term

from countzoo.data.ids import require_ids
from countzoo.design.basis import ROUNDING, Block, constant_coefficients, dependent_columns, internal_basis
from countzoo.design.design import Design
from countzoo.design.syntax import MAX_COLUMNS, parse_terms
from countzoo.design.variables import Variable, covariate_variable, factor_variable, model_frame, model_matrix
from countzoo.errors import InputError, listed, warn

# The share of an internal column's norm (centred, so free of offsets) that earlier columns do not explain.
_DEPENDENT = 1e-7
_NEARLY_DEPENDENT = 1e-4


def build_design(formula: str, samples: pd.DataFrame, factors: Collection[str] = ()) -> Design:
    """Build a full-rank design. Columns in `factors` are categorical even if they hold numbers."""
    written = parse_terms(formula)
    parts = list(dict.fromkeys(part for term in written for part in _parts(term)))
    frame, factor_columns = model_frame(parts, samples, factors)
    variables = {
        part.expr: factor_variable(part, frame, factor_columns[part.expr])
        if part.expr in factor_columns
        else covariate_variable(part, frame)
        for part in parts
    }
    members = {term: [variables[part.expr] for part in _parts(term)] for term in written if term.degree}
    names = {term: ":".join(variable.name for variable in members[term]) for term in members}
    _limit_columns(formula, _fewest_columns(list(members.values())))

    evaluated = model_matrix(written, frame)
    spec, user_matrix = evaluated.model_spec, np.asarray(evaluated, dtype=float)
    coefficients = list(spec.column_names)
    _limit_columns(formula, len(coefficients))
    require_ids(pd.Index(coefficients), "coefficient", f"the design {formula!r}")
    _require_estimable(formula, user_matrix, spec, members, frame)

    blocks = {
        names[term]: Block(
            variables=frozenset(variable.name for variable in members[term]),
            columns=columns,
            grid=_balanced_rows(spec, variables, members[term]),
            # Two levels become -1/2 and +1/2, more levels lie at distance 1, and a covariate has sd 1/2.
            scale=math.prod((2 * (len(variable.levels) or 2)) ** -0.5 for variable in members[term]),
        )
        for term, columns in spec.term_indices.items()
        if term.degree
    }
    constant = constant_coefficients(user_matrix, list(spec.term_indices.values()))
    basis, terms = internal_basis(blocks, constant, len(coefficients))
    matrix = user_matrix @ basis
    if constant is not None:
        matrix[:, 0] = 1
    _check_conditioning(formula, matrix, terms)

    return Design(
        formula=formula,
        coefficients=coefficients,
        matrix=matrix,
        basis=basis,
        terms=terms,
        levels={
            factor.name: dict(
                zip(factor.levels, _balanced_rows(spec, variables, [factor]) @ basis, strict=True)
            )
            for factor in variables.values()
            if factor.levels
        },
        term_coefficients={
            name: [coefficients[at] for at in block.columns] for name, block in blocks.items()
        },
        interacts_with=_interactions(list(blocks.values())),
        last_term=_last_outermost(list(names.values()), blocks),
    )


def _parts(term: Term) -> list[Factor]:
    return [part for part in term.factors if part.eval_method is not Factor.EvalMethod.LITERAL]


def _balanced_rows(spec: ModelSpec, variables: dict[str, Variable], varied: list[Variable]) -> np.ndarray:
    """The user's design rows at every combination of the varied variables' points, averaged over the rest."""
    combinations = np.indices([len(variable.full) for variable in varied]).reshape(len(varied), -1)
    chosen = {variable.name: points for variable, points in zip(varied, combinations, strict=True)}
    count = combinations.shape[1]
    pieces = []
    for piece in (piece for term in spec.structure or [] for piece in term.scoped_terms):
        product = np.full((count, 1), float(piece.scale))
        for part in piece.factors:
            variable = variables[part.factor.expr]
            coded = variable.reduced if part.reduced else variable.full
            rows = coded[chosen[variable.name]] if variable.name in chosen else coded.mean(axis=0)[None]
            product = (rows[:, :, None] * product[:, None, :]).reshape(count, -1)  # first part varies fastest
        pieces.append(product)
    return np.hstack(pieces)


def _interactions(blocks: list[Block]) -> dict[str, list[str]]:
    partners: dict[str, list[str]] = {}
    pairs = {pair for block in blocks for pair in itertools.permutations(block.variables, 2)}
    for name, other in sorted(pairs):
        partners.setdefault(name, []).append(other)
    return partners


def _last_outermost(written: list[str], blocks: dict[str, Block]) -> str:
    """The last term that is not part of an interaction."""
    for name in reversed(written):
        if not any(blocks[name].variables < block.variables for block in blocks.values()):
            return name
    return ""


def _fewest_columns(terms: list[list[Variable]]) -> int:
    """A lower bound on the width of the model matrix, known before it is built."""
    all_reduced = sum(math.prod(variable.reduced.shape[1] for variable in term) for term in terms)
    cells = [math.prod(len(variable.levels) or 1 for variable in term) for term in terms]
    return max([all_reduced, *cells])


def _limit_columns(formula: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"The design {formula!r} needs at least {count:,} columns, and at most {MAX_COLUMNS:,} are "
            "supported. Remove an interaction, or a factor with many levels."
        )


def _require_estimable(
    formula: str,
    matrix: np.ndarray,
    spec: ModelSpec,
    members: dict[Term, list[Variable]],
    frame: pd.DataFrame,
) -> None:
    dependent = dependent_columns(matrix, ROUNDING)
    if not dependent:
        return
    term_of = {column: term for term, columns in spec.term_indices.items() for column in columns}
    first = min(dependent)
    term = term_of[first]
    lost = listed(spec.column_names[column] for column in dependent if term_of[column] == term)
    problem = f"The design {formula!r} is not of full rank: {lost} cannot be estimated, because"

    if empty := _empty_cells([variable for variable in members[term] if variable.levels], frame):
        raise InputError(
            f"{problem} no sample has {listed(empty)}. Remove the interaction {str(term)!r}, or combine "
            "its factors into one column of groups."
        )
    others = dict.fromkeys(term_of[column] for column in dependent[first])
    if not any(other.degree for other in others):
        raise InputError(f"{problem} it has the same value in every sample. Remove it from the design.")
    rivals = [other for other in others if other.degree and other != term]
    if not rivals:
        raise InputError(
            f"{problem} the columns of {str(term)!r} are dependent. Lower its degree or, for cr() and cc(), "
            "add constraints='center'."
        )
    product = sum(not variable.levels for variable in members[term]) > 1 or "**" in str(term)
    shortage = f" There are {matrix.shape[1]} coefficients for {len(matrix)} samples."
    raise InputError(
        f"{problem} {str(term)!r} is confounded with {listed(rivals)}. Remove one of these terms."
        + (shortage if matrix.shape[1] > len(matrix) else "")
        + (" Or, if it multiplies covariates that lie far from zero, center() them first." if product else "")
    )


def _empty_cells(factors: list[Variable], frame: pd.DataFrame) -> list[str]:
    if len(factors) < 2:
        return []
    names = [factor.name for factor in factors]
    present = {tuple(map(str, cell)) for cell in frame[names].drop_duplicates().itertuples(index=False)}
    return [
        " and ".join(f"{name} = {level}" for name, level in zip(names, cell, strict=True))
        for cell in itertools.product(*(factor.levels for factor in factors))
        if cell not in present
    ]


def _check_conditioning(formula: str, matrix: np.ndarray, terms: dict[str, list[int]]) -> None:
    dependent = dependent_columns(matrix, _NEARLY_DEPENDENT)
    if not dependent:
        return
    first = min(dependent)
    involved = listed(name for name, columns in terms.items() if {first, *dependent[first]} & set(columns))
    if dependent_columns(matrix, _DEPENDENT):
        raise InputError(
            f"The design {formula!r} is not of full rank: {involved} are confounded up to rounding error. "
            "Remove one of these terms."
        )
    warn(
        f"In the design {formula!r}, {involved} are almost confounded, so their separate effects are "
        "unreliable. Remove one or, for powers of a covariate, use poly()."
    )
