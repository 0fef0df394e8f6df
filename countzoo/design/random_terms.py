"""lme4-style random terms: from `~ region + (1 + region | slide)` to a fixed and a random design."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countzoo.data.counts import sample_column
from countzoo.design.basis import dependent_columns
from countzoo.design.codes import is_within, joint_codes
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.syntax import Usage, parse_terms, usage
from countzoo.design.variables import warn_if_mistyped
from countzoo.errors import InputError, listed

_NAME = r"(?:`[^`]+`|[\w.]+)"
_EXAMPLE = "'~ region + (1 + region | slide)'"
# Of a variance's pattern over pairs of samples: the squared share that nothing else may explain.
_DISTINCT = 1e-9


@dataclass(frozen=True)
class RandomDesign:
    """Columns whose coefficients vary between the levels of a grouping factor.

    The columns of one factor are adjacent, and the factor with the most effects comes first.

    Attributes:
        levels: Grouping factor -> its levels.
        codes: Grouping factor -> each sample's level, by number.
        groups: Each column's grouping factor.
        coefficients: Each column's name in the user's terms.
        terms: Each column's term, by number. Only effects of one term are correlated.
        matrix: Samples x columns, in a well-conditioned internal basis.
        basis: `user_effects = basis @ internal_effects`.
    """

    levels: dict[str, list[str]]
    codes: dict[str, np.ndarray]
    groups: list[str]
    coefficients: list[str]
    terms: np.ndarray
    matrix: np.ndarray
    basis: np.ndarray

    def members(self, group: str) -> np.ndarray:
        """Levels x samples: 1 where the sample belongs to the level."""
        return np.equal.outer(np.arange(len(self.levels[group])), self.codes[group]).astype(float)

    def columns(self, group: str) -> np.ndarray:
        return np.flatnonzero(np.array(self.groups) == group)

    def correlated_pairs(self) -> np.ndarray:
        """Pairs x 2: columns of one term, the later one first."""
        return np.argwhere(np.tril(np.equal.outer(self.terms, self.terms), -1))

    def column_names(self) -> list[str]:
        return [f"{name}|{group}" for name, group in zip(self.coefficients, self.groups, strict=True)]


class _Term(NamedTuple):
    group: str
    coefficients: list[str]
    matrix: np.ndarray
    basis: np.ndarray


def build_mixed_design(
    formula: str, samples: pd.DataFrame, factors: Collection[str] = (), *, fixed_model: str
) -> tuple[Design, RandomDesign]:
    """Both parts of a design. `fixed_model` is the model to point to if there is nothing random to fit."""
    fixed_part, random_parts = split_formula(formula)
    if not random_parts:
        raise InputError(
            f"The design {formula!r} has no random term. Add one, as in {_EXAMPLE}, or use the fixed-effect "
            f"model {fixed_model}."
        )
    design = build_design(fixed_part, samples, factors)
    groupings: dict[str, pd.Categorical] = {}
    terms: list[_Term] = []
    for effects, bar, grouping in random_parts:
        slopes = build_design(f"~ {effects}", samples, factors)
        for columns in groupings_in(grouping):
            group = ":".join(columns)
            groupings[group] = _grouping_factor(samples, columns, fixed_model)
            whole = _Term(group, slopes.coefficients, slopes.matrix, slopes.basis)
            terms += [whole] if bar == "|" else _uncorrelated(whole)

    def effect_count(group: str) -> int:
        return len(groupings[group].categories) * sum(len(t.basis) for t in terms if t.group == group)

    order = sorted(groupings, key=effect_count, reverse=True)
    terms.sort(key=lambda term: order.index(term.group))
    random = RandomDesign(
        levels={group: list(groupings[group].categories) for group in order},
        codes={group: groupings[group].codes.astype(np.int64) for group in order},
        groups=[term.group for term in terms for _ in term.coefficients],
        coefficients=[name for term in terms for name in term.coefficients],
        terms=np.repeat(np.arange(len(terms)), [len(term.basis) for term in terms]),
        matrix=np.hstack([term.matrix for term in terms]),
        basis=block_diag(*(term.basis for term in terms)),
    )
    _require_estimable(formula, design, random, fixed_model)
    written = [f"({effects} {bar} {grouping})" for effects, bar, grouping in random_parts]
    return _with_random_terms(design, random, written), random


def _with_random_terms(design: Design, random: RandomDesign, written: list[str]) -> Design:
    """It then knows which groupings have an effect for each unit, by an intercept or a slope."""
    assert design.layout is not None
    finest = [
        joint_codes(
            [codes, *(pd.factorize(random.matrix[:, at].round(9))[0] for at in random.columns(group))],
            len(codes),
        )
        for group, codes in random.codes.items()
    ]
    groupings = design.layout.groupings | random.codes
    modelled = [name for name, units in groupings.items() if any(is_within(each, units) for each in finest)]
    return replace(
        design, layout=replace(design.layout, groupings=groupings, modelled=modelled, random_terms=written)
    )


class Outline(NamedTuple):
    """The sample columns that a formula reads, by their role."""

    fixed_part: str
    terms: list[list[Usage]]
    slopes: list[str]
    groupings: list[list[str]]

    def columns(self) -> list[str]:
        fixed = [name for term in self.terms for use in term for name in use.columns]
        return [*fixed, *self.slopes, *(name for grouping in self.groupings for name in grouping)]


def outline(formula: str) -> Outline:
    """Of a formula with or without random terms, and without looking at any data."""

    def terms(part: str) -> list[list[Usage]]:
        return [[usage(factor) for factor in term.factors] for term in parse_terms(part) if term.degree]

    fixed_part, random_parts = split_formula(formula)
    slopes = [use for effects, _, _ in random_parts for term in terms(f"~ {effects}") for use in term]
    return Outline(
        fixed_part,
        terms(fixed_part),
        [name for use in slopes for name in use.columns],
        [columns for _, _, grouping in random_parts for columns in groupings_in(grouping)],
    )


def split_formula(formula: str) -> tuple[str, list[list[str]]]:
    """The fixed part, and each random term as its effects, its bar and its grouping."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda quoted: "_" * len(quoted[0]), formula)
    fixed, terms, done = "", [], 0
    for start, end in _outer_brackets(masked):
        bars = list(re.finditer(r"\|\|?", masked[start:end]))
        if not bars:
            continue
        left, right = start + bars[0].start(), start + bars[0].end()
        added = re.search(r"(^|[~+])\s*$", masked[:start]) and re.match(r"\s*($|[-+])", masked[end:])
        outermost = masked.count("(", start, left) == masked.count(")", start, left) + 1
        effects, grouping = formula[start + 1 : left].strip(), formula[right : end - 1].strip()
        if len(bars) > 1 or not (added and outermost and effects and grouping):
            raise _misplaced_bar(formula)
        terms.append([effects, bars[0][0], grouping])
        fixed += formula[done:start].rstrip().removesuffix("+").rstrip()
        masked, done = masked[:start] + "_" * (end - start) + masked[end:], end
    if "|" in masked:
        raise _misplaced_bar(formula)
    fixed = re.sub(r"^\s*~?\s*\+", "~", fixed + formula[done:]).strip()
    return (fixed if fixed.strip("~") else "~ 1"), terms


def _outer_brackets(text: str) -> Iterator[tuple[int, int]]:
    depth = start = 0
    for at, character in enumerate(text):
        if character == "(" and (depth := depth + 1) == 1:
            start = at
        elif character == ")" and (depth := depth - 1) == 0:
            yield start, at + 1


def _misplaced_bar(formula: str) -> InputError:
    return InputError(
        f"Cannot parse the random terms of the design {formula!r}. Write each in its own brackets, with one "
        f"'|' or '||', and add it with '+', as in {_EXAMPLE}."
    )


def groupings_in(grouping: str) -> list[list[str]]:
    """The columns of each grouping factor: a/b stands for a and a:b."""
    if not re.fullmatch(rf"{_NAME}(\s*[:/]\s*{_NAME})*", grouping):
        raise InputError(
            f"{grouping!r} cannot be a grouping factor. After '|', write a sample column, a:b for the "
            "combinations of two, or a/b for b nested in a. Crossed factors are (1 | a) + (1 | b)."
        )
    parts = re.findall(rf"({_NAME})\s*([:/]?)", grouping)
    columns = [name.strip("`") for name, _ in parts]
    return [columns[: at + 1] for at, (_, after) in enumerate(parts) if after != ":"]


def _grouping_factor(samples: pd.DataFrame, columns: list[str], fixed_model: str) -> pd.Categorical:
    group, parts = ":".join(columns), [sample_column(samples, name).astype("category") for name in columns]
    for name, part in zip(columns, parts, strict=True):
        warn_if_mistyped(name, [level for level in part.unique() if isinstance(level, str)], asked=True)
    _, first, codes = np.unique(
        np.column_stack([part.cat.codes for part in parts]), axis=0, return_index=True, return_inverse=True
    )
    levels = [":".join(str(part.iloc[sample]) for part in parts) for sample in first]
    if len(set(levels)) < len(levels):
        raise InputError(f"Two levels of {group!r} are written alike. Rename them, without ':'.")
    if len(levels) == 1:
        raise InputError(
            f"The grouping factor {group!r} has only one level, {levels[0]!r}, so there is no variation "
            f"between levels to estimate. Remove its term, and use the fixed-effect model {fixed_model} if "
            "no random term is left."
        )
    if len(levels) == len(samples):
        raise InputError(
            f"Every sample has its own level of {group!r}, so its variance cannot be told from the "
            f"dispersion. Remove its term, and use the fixed-effect model {fixed_model} if no random term "
            "is left."
        )
    return pd.Categorical.from_codes(codes.ravel(), levels)


def _uncorrelated(term: _Term) -> list[_Term]:
    """A term for each of the user's columns. They are only scaled: centring would change the model."""
    columns = np.linalg.solve(term.basis.T, term.matrix.T)
    sizes = np.sqrt((columns**2).mean(axis=1))
    return [
        _Term(term.group, [name], column[:, None] / size, np.array([[1 / size]]))
        for name, column, size in zip(term.coefficients, columns, sizes, strict=True)
    ]


def _require_estimable(formula: str, design: Design, random: RandomDesign, fixed_model: str) -> None:
    """Each variance and covariance must leave a pattern of its own in the covariance of the residuals."""
    span = np.linalg.qr(design.matrix)[0]
    whole = [
        random.members(group).T * column[:, None]
        for group, column in zip(random.groups, random.matrix.T, strict=True)
    ]
    left = [(z - span @ (span.T @ z)) / np.linalg.norm(z) for z in whole]
    for name, z in zip(random.column_names(), left, strict=True):
        if (z**2).sum() < _DISTINCT:
            raise InputError(
                f"In the design {formula!r}, the fixed terms already fit every level's {name!r}, so its "
                f"variance cannot be estimated. Remove the fixed term, or the random one; without random "
                f"terms, use the fixed-effect model {fixed_model}."
            )

    # Inner products of the patterns: the identity, for the dispersion, and each Z_i Z_j' + Z_j Z_i'.
    cross = [[first.T @ second for second in left] for first in left]
    pairs = [(at, at) for at in range(len(left))] + [tuple(pair) for pair in random.correlated_pairs()]
    products = np.full((len(pairs) + 1,) * 2, float(len(span) - span.shape[1]))
    for row, (i, j) in enumerate(pairs, 1):
        products[0, row] = products[row, 0] = 2 * np.trace(cross[i][j])
        products[row, 1:] = [
            2 * (cross[i][k] * cross[j][m] + cross[i][m] * cross[j][k]).sum() for k, m in pairs
        ]
    sizes = np.sqrt(np.diag(products))
    if dependent := dependent_columns(products / np.outer(sizes, sizes), _DISTINCT):
        involved = [*dependent[min(dependent)], min(dependent)]
        names = dict.fromkeys(random.column_names()[i] for at in involved if at for i in pairs[at - 1])
        raise InputError(
            f"In the design {formula!r}, the variances of {listed(names)} cannot be told apart"
            f"{' from the dispersion' if 0 in involved else ''}. A random slope needs a variable that varies "
            "within the levels, with replicates, and two terms must not group the samples alike. Remove one."
        )
