"""From a formula and a sample sheet to a `Design`."""

import itertools
import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from countzoo.data.counts import sample_column
from countzoo.data.ids import require_ids
from countzoo.design.basis import Block, constant_coefficients, internal_basis
from countzoo.design.cells import user_rows
from countzoo.design.design import Design, Layout
from countzoo.design.groupings import find_groupings
from countzoo.design.redundancy import find_redundancy, independent_columns, without_redundancy
from countzoo.design.syntax import MAX_COLUMNS, parse_terms, usage
from countzoo.design.variables import Variable, covariate_variable, factor_variable, model_frame, model_matrix
from countzoo.errors import InputError, disclose, listed, warn


def build_design(formula: str, samples: pd.DataFrame, factors: Collection[str] = ()) -> Design:
    """A design without redundant columns. Columns in `factors` are always factors."""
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
    by_name = {variable.name: variable for variable in variables.values()}
    codes = {name: each.codes(frame[name]) for name, each in by_name.items() if each.levels}
    columns = {names[term]: own for term, own in spec.term_indices.items() if term.degree}
    parts_of = {names[term]: members[term] for term in spec.term_indices if term.degree}
    redundancy = find_redundancy(formula, user_matrix, columns, parts_of, codes)

    pieces = [
        [
            float(piece.scale),
            [[variables[part.factor.expr].name, bool(part.reduced)] for part in piece.factors],
        ]
        for term in spec.structure or []
        for piece in term.scoped_terms
    ]
    blocks = {
        name: Block(
            variables=frozenset(variable.name for variable in parts_of[name]),
            columns=own,
            grid=_balanced_rows(pieces, by_name, parts_of[name]),
            # Two levels become -1/2 and +1/2, more levels lie at distance 1, and a covariate has sd 1/2.
            scale=math.prod((2 * (len(variable.levels) or 2)) ** -0.5 for variable in parts_of[name]),
        )
        for name, own in columns.items()
    }
    constant = constant_coefficients(user_matrix, list(spec.term_indices.values()))
    basis, terms = internal_basis(blocks, constant, len(coefficients))
    matrix = user_matrix @ basis
    if constant is not None:
        matrix[:, 0] = 1
    kept = independent_columns(formula, matrix, terms, len(redundancy.columns))
    to_rows, kept_basis = without_redundancy(matrix, basis, kept, redundancy.columns)
    if redundancy.columns:
        disclose(
            f"The design {formula!r} has redundant columns, because {'; and '.join(redundancy.reasons)}. So "
            f"{listed(coefficients[at] for at in redundancy.columns)} had to be dropped, and only what the "
            "samples can tell is tested."
        )

    term_variables = {name: [variable.name for variable in each] for name, each in parts_of.items()}
    bare = [part.expr for part in parts if part.eval_method is Factor.EvalMethod.LOOKUP]
    numbers = {
        name: column.nunique()
        for name in bare
        if (column := sample_column(samples, name)).dtype.kind in "iuf"
    }
    layout = Layout(
        coefficients=coefficients,
        to_internal=basis @ to_rows,
        redundancy="; and ".join(redundancy.reasons),
        pieces=pieces,
        codings={name: [variable.full, variable.reduced] for name, variable in by_name.items()},
        hypotheses={name: to_rows[own] for name, own in terms.items()},
        variables=term_variables,
        written={names[term]: _as_written(term, codes.keys() & numbers.keys()) for term in members},
        codes=codes,
        covariates={name: count for name, count in numbers.items() if name not in codes},
        recoded=[name for name, count in numbers.items() if name in codes and count > 2],
        unlike_r=_unlike_r(list(members), by_name, parts, dropped=bool(redundancy.columns)),
        groupings=find_groupings(samples, frame, codes, list(term_variables.values())),
        modelled=[],
        random_terms=[],
        numbers={name: frame[name].to_numpy() for name in frame if name not in codes},
    )
    for name in layout.recoded:
        warn(
            f"The column {name!r} holds numbers, but the contrast names it, so the design takes it as a "
            f"factor with {numbers[name]} levels. That holds for every contrast of this fit. Write "
            f"C({name}) in the design if you mean that, or I({name}) for one slope."
        )
    return Design(
        formula=formula,
        coefficients=[name for at, name in enumerate(coefficients) if at not in redundancy.columns],
        matrix=matrix[:, kept],
        basis=kept_basis,
        terms={name: [kept.index(at) for at in own if at in kept] for name, own in terms.items()},
        levels={
            name: dict(
                zip(factor.levels, _balanced_rows(pieces, by_name, [factor]) @ basis[:, kept], strict=True)
            )
            for name, factor in by_name.items()
            if factor.levels
        },
        term_coefficients={name: [coefficients[at] for at in own] for name, own in columns.items()},
        interacts_with=_interactions(list(blocks.values())),
        last_term=_last_outermost(list(names.values()), blocks),
        layout=layout,
    )


def _parts(term: Term) -> list[Factor]:
    return [part for part in term.factors if part.eval_method is not Factor.EvalMethod.LITERAL]


def _balanced_rows(pieces: list, variables: dict[str, Variable], varied: list[Variable]) -> np.ndarray:
    """The user's design rows at every combination of the varied variables' points, averaged over the rest."""
    combinations = np.indices([len(variable.full) for variable in varied]).reshape(len(varied), -1)
    chosen = {variable.name: points for variable, points in zip(varied, combinations, strict=True)}

    def coded(name: str, reduced: bool) -> np.ndarray:
        points = variables[name].reduced if reduced else variables[name].full
        return points[chosen[name]] if name in chosen else points.mean(axis=0)[None]

    return user_rows(pieces, coded, combinations.shape[1])


def _as_written(term: Term, recoded: Collection[str]) -> str:
    def text(part: Factor) -> str:
        plain = part.expr.isidentifier() or part.eval_method is not Factor.EvalMethod.LOOKUP
        name = part.expr if plain else f"`{part.expr}`"
        return f"C({name})" if part.expr in recoded else name

    return ":".join(map(text, _parts(term)))


def _unlike_r(
    terms: list[Term],
    variables: dict[str, Variable],
    parts: list[Factor],
    *,
    dropped: bool,
) -> str:
    if dropped:
        return "it keeps the redundant columns"
    if (degrees := [term.degree for term in terms]) != sorted(degrees):
        return "it puts interactions after all main effects"
    given = {name for part in parts if "," in part.expr for name in usage(part).columns}
    for name, variable in variables.items():
        # Levels in an order of their own are the user's choice in either language.
        by_capitals = variable.levels == sorted(variable.levels) != sorted(variable.levels, key=str.casefold)
        if by_capitals and name not in given:
            return f"it sorts the levels of {name!r} without regard to capitals"
    return ""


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
