"""A design and a contrast for all samples, put to a subset that lacks some of their levels."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic.parser.types import Factor

from countzoo.data.counts import sample_column
from countzoo.data.pseudobulk import label
from countzoo.design.contrast_forms import ContrastSpec, as_list, named_factors, single_forms
from countzoo.design.names import find_level
from countzoo.design.random_terms import groupings_in, outline, split_formula
from countzoo.design.syntax import parse_terms, usage
from countzoo.errors import InputError, listed, warn


@dataclass(frozen=True)
class Gaps:
    """What a subset lacks."""

    absent: dict[str, list[str]]
    """Factor -> its levels without a sample."""
    constant: list[str]
    """Columns with a single value."""


@dataclass(frozen=True)
class Variables:
    """The sample columns that a model reads, as all samples together have them."""

    terms: list[list[str]]
    """The columns of each fixed term."""
    columns: list[str]
    """With those of the random terms."""
    levels: dict[str, list[str]]
    """Of each factor in a fixed term, the first being the reference."""
    coded: list[str]
    """The factors that are written with C(), and so may have any coding."""

    @classmethod
    def of_design(cls, formula: str, samples: pd.DataFrame, contrast: ContrastSpec) -> "Variables":
        parts = outline(formula)
        columns = {name: sample_column(samples, name) for name in parts.columns()}
        terms = [[name for use in term for name in use.columns] for term in parts.terms]
        coded = [use.columns[0] for term in parts.terms for use in term if use.declared_factor]
        factors = {name.casefold() for name in (*coded, *named_factors(contrast))}
        levels = {
            name: _levels(columns[name])
            for term in terms
            for name in term
            if name.casefold() in factors or columns[name].dtype.kind not in "iuf"
        }
        return cls(terms, list(columns), levels, coded)

    @classmethod
    def of_groups(cls, factors: list[str], samples: pd.DataFrame) -> "Variables":
        """For a model that has no formula."""
        levels = {name: _levels(sample_column(samples, name)) for name in factors}
        return cls([[name] for name in factors], factors, levels, [])

    def gaps(self, samples: pd.DataFrame) -> Gaps:
        present = {name: set(_levels(sample_column(samples, name))) for name in self.levels}
        absent = {name: [each for each in self.levels[name] if each not in present[name]] for name in present}
        constant = [name for name in self.columns if sample_column(samples, name).nunique() < 2]
        return Gaps({name: levels for name, levels in absent.items() if levels}, constant)

    def check(self, contrast: ContrastSpec) -> None:
        """Refuse a level that no sample has at all."""
        for form in single_forms(contrast):
            self._named_levels(form)

    def answerable(self, contrast: ContrastSpec, gaps: Gaps) -> ContrastSpec:
        """The contrast, less those of a list that would mean something else in the subset, or nothing."""
        forms = single_forms(contrast) or [None]
        obstacles = [self._obstacle(form, gaps) for form in forms]
        if all(obstacles):
            raise InputError(obstacles[0])
        for form, obstacle in zip(forms, obstacles, strict=True):
            if obstacle:
                warn(f"The contrast {form!r} was left out. {obstacle}")
                continue
            tested = self._tested(form)
            settled = dict(self._named_levels(form)).keys() - tested
            for name in [*tested * _takes_all_levels(form), *self._partners(tested)]:
                if name in gaps.absent and name not in settled:
                    warn(f"{_lacks(name, gaps.absent[name])}, so only the other levels enter the contrasts.")
        kept = [form for form, obstacle in zip(forms, obstacles, strict=True) if not obstacle]
        # Three bare names of coefficients would pass for a factor and two levels.
        return [[form] if isinstance(form, str) else form for form in kept] if any(obstacles) else contrast

    def _obstacle(self, form: Any, gaps: Gaps) -> str:
        tested = self._tested(form)
        for name, level in self._named_levels(form):
            if level in gaps.absent.get(name, ()):
                return f"{_lacks(name, [level])}, which the contrast needs."
        for name in tested:
            if name in gaps.constant:
                lacking = f" {_lacks(name, gaps.absent[name])}." if name in gaps.absent else ""
                return f"All samples have the same {name!r}, which is what the contrast tests.{lacking}"
        for name in [*tested, *self._partners(tested)] if _is_by_coefficient(form) else ():
            absent = gaps.absent.get(name, [])
            if name in gaps.constant or (absent and (name in self.coded or self.levels[name][0] in absent)):
                lacking = _lacks(name, absent) if absent else f"All samples have the same {name!r}"
                return (
                    f"{lacking}, so the contrast's coefficients would mean something else. Name the levels "
                    "instead, as [factor, tested, reference]."
                )
        return ""

    def _named_levels(self, form: Any) -> list[tuple[str, str]]:
        factors = {name.casefold(): name for name in self.levels}
        return [
            (name, find_level(name, level, self.levels[name]))
            for given, levels in _sides(form)
            if (name := given if given in self.levels else factors.get(given.casefold()))
            for level in as_list(levels)
        ]

    def _tested(self, form: Any) -> list[str]:
        """The columns whose effect a single form asks for."""
        match form:
            case None:
                outermost = [each for each in self.terms if not any(set(each) < set(t) for t in self.terms)]
                return outermost[-1] if outermost else []
            case str():
                return self._mentioned([form])
            case [str(name), _, _] | {"factor": name} | {"all_pairs": name} | {"slope": name}:
                return self._mentioned([name])
            case {"across": terms}:
                return self._mentioned(as_list(terms))
            case {"weights": weights}:
                return self._mentioned(weights)
        return [name for term in self.terms for name in term]

    def _mentioned(self, names: Iterable[str]) -> list[str]:
        """In names of terms or coefficients, whose square brackets hold levels."""
        text = " ".join(name if name in self.columns else re.sub(r"\[[^]]*\]", "", name) for name in names)
        return [name for name in self.columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.I)]

    def _partners(self, tested: list[str]) -> list[str]:
        return [name for term in self.terms if set(term) & set(tested) for name in term if name not in tested]


def without_constants(formula: str, gaps: Gaps) -> str:
    """The formula less the variables that have one value in the subset. Its only random term stays."""
    fixed, random = split_formula(formula)
    terms = [
        (effects, bar, columns) for effects, bar, grouping in random for columns in groupings_in(grouping)
    ]
    varied = [
        (effects, bar, left)
        for effects, bar, columns in terms
        if (left := [name for name in columns if name not in gaps.constant])
    ]
    written = [
        f"({_varying(f'~ {effects}', gaps)} {bar} {':'.join(map(_quoted, columns))})"
        for effects, bar, columns in varied or terms
    ]
    reduced = " + ".join([f"~ {_varying(fixed, gaps)}", *written])
    if not (gone := [name for name in outline(formula).columns() if name not in outline(reduced).columns()]):
        return formula
    warn(f"All samples have the same {listed(dict.fromkeys(gone))}, so the design is only {reduced!r}.")
    return reduced


def _varying(formula: str, gaps: Gaps) -> str:
    parsed, terms = parse_terms(formula), dict[frozenset[str], str]()
    for term in filter(lambda term: term.degree, parsed):
        parts = [
            _written(part) for part in term.factors if not set(usage(part).columns) <= set(gaps.constant)
        ]
        # Without an intercept, a term of constants alone stands in for it.
        terms.setdefault(frozenset(parts), ":".join(parts))
    has_intercept = terms.pop(frozenset(), None) is not None or any(not term.degree for term in parsed)
    return " + ".join([*["0"] * (not has_intercept), *terms.values()]) or "1"


def _written(part: Factor) -> str:
    if part.eval_method is Factor.EvalMethod.LOOKUP:
        return _quoted(part.expr)
    is_call = re.fullmatch(r"[\w.]+\(([^()]|\([^()]*\))*\)", part.expr)
    return part.expr if is_call else f"{{{part.expr}}}"


def _quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _levels(column: pd.Series) -> list[str]:
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(str)
    return [label(level) for level in pd.factorize(column, sort=True)[1]]


def _sides(form: Any) -> Iterator[tuple[str, Any]]:
    """Each factor that a single form names, with one or more of its levels."""
    match form:
        case [str(factor), *levels] | {"between": [factor, *levels]}:
            yield from ((factor, side) for side in levels)
    if isinstance(form, dict):
        yield from ((form["factor"], form[key]) for key in ("tested", "reference", "control") if key in form)
        yield from form.get("within", {}).items()


def _takes_all_levels(form: Any) -> bool:
    return form is None or (isinstance(form, dict) and bool(form.keys() & {"all_pairs", "across", "control"}))


def _is_by_coefficient(form: Any) -> bool:
    match form:
        case str() | {"weights": _} | [int() | float(), *_]:
            return True
    return False


def _lacks(factor: str, levels: list[str]) -> str:
    return f"No sample has {factor} = {listed(levels)}"
