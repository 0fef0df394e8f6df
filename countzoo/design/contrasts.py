"""What to compare, as weights on a design's internal columns."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from countzoo.design import cautions
from countzoo.design.cells import (
    cell_weights,
    direction,
    estimable_part,
    is_estimable,
    layout_of,
    row_at,
    slope_at,
)
from countzoo.design.contrast_forms import FORMS, ContrastSpec, as_list, named_factors, single_forms
from countzoo.design.design import Design
from countzoo.design.names import find_coefficient, find_covariate, find_factor, find_level, find_term
from countzoo.errors import InputError, disclose, inform, listed, warn

_JOINT = "any difference"


@dataclass(frozen=True)
class Contrast:
    name: str
    weights: np.ndarray
    """Rows x p in the internal basis, of full row rank: one row unless the test is joint."""
    direction: str
    """What is over what."""


def resolve_contrasts(spec: ContrastSpec, design: Design) -> list[Contrast]:
    """The contrasts that a spec asks for, with unique names. `None` tests the last term of the formula."""
    found = [pair for item in single_forms(spec) or [_default(design)] for pair in _resolve(item, design)]
    # Two factors can share level names ("yes vs no"); the factor then tells them apart.
    uses = Counter(contrast.name for _, contrast in found)
    contrasts = [
        _estimable(
            replace(each, name=f"{factor}: {each.name}") if factor and uses[each.name] > 1 else each, design
        )
        for factor, each in found
    ]
    if repeated := [name for name, count in Counter(each.name for each in contrasts).items() if count > 1]:
        raise InputError(
            f"The contrast {listed(repeated)} is asked for more than once. Remove or rename one."
        )
    cautions.warn_of_recoding(design, named_factors(spec))
    for each in contrasts:
        cautions.warn_of_baseline(design, each.name, each.weights)
        cautions.warn_of_units(design, each.name, each.weights)
    return contrasts


def directions(spec: ContrastSpec, design: Design) -> dict[str, str]:
    """For the results' column `direction`, by the contrast's name."""
    return {each.name: each.direction for each in resolve_contrasts(spec, design)}


def _estimable(contrast: Contrast, design: Design) -> Contrast:
    if not len(contrast.weights) or not is_estimable(design, contrast.weights):
        raise InputError(
            f"In the design {design.formula!r}, {contrast.name!r} cannot be estimated, because "
            f"{layout_of(design).redundancy}. Compare only combinations that have samples, with `within`. "
            "If the groups are made of different donors, write those as (1 | donor) in a mixed model. "
            "Otherwise remove one of the confounded terms."
        )
    return replace(contrast, weights=contrast.weights[:, : design.size])


def _default(design: Design) -> Any:
    term = design.last_term
    if not term:
        raise InputError(f"The design {design.formula!r} has no term to test. Add one, or give a contrast.")
    if term in design.levels:
        return {"all_pairs": term}
    coefficients = design.term_coefficients[term]
    return coefficients[0] if len(coefficients) == 1 else {"across": term}


def _resolve(item: Any, design: Design) -> list[tuple[str, Contrast]]:
    """The contrasts of one form, each with the factor whose levels it compares, if any."""
    match item:
        case [str(factor), tested, reference]:
            factor = find_factor(factor, design)
            pairs = [(_level(factor, tested, design), _level(factor, reference, design))]
        case {"factor": factor, "control": control}:
            factor = find_factor(factor, design)
            control = _level(factor, control, design)
            pairs = [(level, control) for level in design.levels[factor] if level != control]
        case {"all_pairs": factor}:
            factor = find_factor(factor, design)
            pairs = [(later, first) for first, later in itertools.combinations(design.levels[factor], 2)]
        case {"across": _}:
            return [("", _across(item, design))]
        case {"factor": _} | {"slope": _}:
            return [(item.get("factor", ""), _by_names(item, design))]
        case {"weights": weights}:
            return [("", _weighted(weights, design, item.get("name")))]
        case str():
            return [("", _coefficient(item, design))]
        case _:
            return [("", _by_position(item, design))]
    _warn_if_averaged(factor, design)
    names = [f"{tested} vs {reference}" for tested, reference in pairs]
    rows = [_difference(design, factor, [tested], [reference], {}) for tested, reference in pairs]
    return [(factor, Contrast(name, row[None], name)) for name, row in zip(names, rows, strict=True)]


def _level(factor: str, given: str | float, design: Design) -> str:
    return find_level(factor, given, list(design.levels[factor]))


def _difference(
    design: Design, factor: str, tested: list[str], reference: list[str], cell: dict
) -> np.ndarray:
    """Where some combinations of levels have no samples, the average is over those that have."""
    if both := set(tested) & set(reference):
        raise InputError(f"The contrast compares {listed(both)} with itself. Name two levels of {factor!r}.")

    def at(cell: dict) -> np.ndarray:
        sides = ([row_at(design, cell | {factor: level}) for level in side] for side in (tested, reference))
        return np.subtract(*(np.mean(side, axis=0) for side in sides))

    row = at(cell)
    if np.abs(row).max() < 1e-8:
        raise InputError(
            f"In the design {design.formula!r}, the levels of {factor!r} cannot differ on average. "
            f"Add {factor!r} as a term of its own."
        )
    if is_estimable(design, row):
        return row
    others = [
        name for name in design.interacts_with.get(factor, []) if name in design.levels and name not in cell
    ]
    # The levels of a nested factor are not the same thing from one group to the next.
    if not others or set(others) - set(design.terms):
        return row
    rows = {
        levels: at(cell | dict(zip(others, levels, strict=True)))
        for levels in itertools.product(*(design.levels[name] for name in others))
    }
    if not (seen := [levels for levels, each in rows.items() if is_estimable(design, each)]):
        return row
    disclose(
        f"The levels {listed([*tested, *reference])} of {factor!r} were compared only where all have "
        f"samples: at {':'.join(others)} = {listed(':'.join(levels) for levels in seen)}."
    )
    return np.mean([rows[levels] for levels in seen], axis=0)


def _within(item: dict[str, Any], design: Design) -> tuple[list[dict], str]:
    """The cells to average over, and the words for them."""
    chosen: dict[str, list] = {}
    for given, values in item.get("within", {}).items():
        if covariate := find_covariate(given, design, required=False):
            if not all(isinstance(value, int | float) for value in as_list(values)):
                raise InputError(f"{covariate!r} is a covariate, so `within` takes a number for it.")
            chosen[covariate] = as_list(values)
        else:
            factor = find_factor(given, design)
            chosen[factor] = [_level(factor, value, design) for value in as_list(values)]
    cells = [dict(zip(chosen, values, strict=True)) for values in itertools.product(*chosen.values())]
    words = " and ".join(f"{name} = {', '.join(map(str, values))}" for name, values in chosen.items())
    return cells, words and f" within {words}"


def _by_names(item: dict[str, Any], design: Design) -> Contrast:
    """A difference between levels, or a slope: within levels of other factors, or between two of those."""
    if "slope" in item:
        variable = find_covariate(item["slope"], design)
        words = f"per unit of {variable}"
    else:
        variable = find_factor(item["factor"], design)
        tested, reference = _sides(design, variable, item["tested"], item["reference"])
        words = _versus(tested, reference)

    def effect(cells: list[dict]) -> np.ndarray:
        if "slope" in item:
            return np.mean([slope_at(design, variable, cell) for cell in cells], axis=0)
        return np.mean([_difference(design, variable, tested, reference, cell) for cell in cells], axis=0)

    cells, place = _within(item, design)
    fixed = list(cells[0])
    if "between" in item:
        factor = find_factor(item["between"][0], design)
        groups = _sides(design, factor, *item["between"][1:])
        fixed.append(factor)
    if len({variable, *fixed}) <= len(fixed):
        raise InputError(f"The contrast {item!r} names a column twice. Name each once.")
    partners = design.interacts_with.get(variable, [])
    if "between" in item:
        row = np.subtract(
            *(effect([cell | {factor: each} for cell in cells for each in group]) for group in groups)
        )
        if factor not in partners or set(groups[0]) & set(groups[1]):
            raise InputError(
                f"In the design {design.formula!r}, the effect of {variable!r} cannot differ between those "
                f"levels of {factor!r}. Name different levels, and put their interaction in the design: "
                f"{factor} * {variable}."
            )
        words = f"({words}) in {_versus(*groups)}"
    else:
        row = effect(cells)
    if alike := [name for name in cells[0] if name not in partners]:
        warn(
            f"The design has no interaction of {variable!r} with {listed(alike)}, so the effect is the same "
            "at all of their levels, and is estimated from all samples. Add the interaction for an effect "
            "within one."
        )
    _warn_if_averaged(variable, design, fixed)
    return Contrast(item.get("name") or words + place, row[None], words + place)


def _sides(design: Design, factor: str, *sides: object) -> list[list[str]]:
    return [list(dict.fromkeys(_level(factor, level, design) for level in as_list(side))) for side in sides]


def _versus(*sides: list[str]) -> str:
    return " vs ".join(side[0] if len(side) == 1 else f"mean({', '.join(side)})" for side in sides)


def _across(item: dict[str, Any], design: Design) -> Contrast:
    terms = list(dict.fromkeys(find_term(each, design) for each in as_list(item["across"])))
    cells, place = _within(item, design)
    name = item.get("name") or f"across {', '.join(terms)}{place}"
    if place and (len(terms) > 1 or terms[0] not in design.levels or terms[0] in cells[0]):
        raise InputError(f"`within` goes with the levels of one other factor, and {name!r} is not that.")
    for term in terms:
        _warn_if_averaged(term, design, [*cells[0], *(part for each in terms for part in each.split(":"))])
    asked = np.vstack([_hypothesis(term, design, cell) for term in terms for cell in cells])
    rows = estimable_part(design, asked)
    if 0 < len(rows) < np.linalg.matrix_rank(asked, tol=1e-7):
        disclose(
            f"Only part of {name!r} can be estimated, and that was tested, with {len(rows)} "
            f"degree{'s' * (len(rows) > 1)} of freedom."
        )
    if len(rows) != 1:
        return Contrast(name, rows, _JOINT)
    if rows is not asked and (found := cell_weights(design, rows[0])):
        rows = rows / list(found[0].values())[-1]  # So that it is a fold change, of the later levels.
    return Contrast(name, rows, direction(design, rows[0], name))


def _hypothesis(term: str, design: Design, cell: dict) -> np.ndarray:
    if term in design.levels:
        first, *others = design.levels[term]
        return np.array([_difference(design, term, [level], [first], cell) for level in others])
    rows = design.layout.hypotheses[term] if design.layout else np.eye(design.size)[design.terms[term]]
    if len(rows) < len(design.term_coefficients[term]) and ":" not in term:
        raise InputError(
            f"In the design {design.formula!r}, {term!r} also stands in for the intercept, so it has no "
            "joint test. Name its coefficients, or give weights."
        )
    if (
        design.layout
        and ":" in term
        and len(lacking := set(design.layout.variables[term]) - set(design.terms)) == 1
    ):
        (inner,) = lacking
        inform(
            f"{inner!r} has no term of its own, so {term!r} tests whether it has any effect in any group. "
            f"For whether its effect differs between the groups, add {inner!r} to the design, or use "
            "`between`."
        )
    return np.vstack([rows, *_after_a_shared_baseline(term, design)])


def _after_a_shared_baseline(term: str, design: Design) -> list[np.ndarray]:
    """Arms that start from the same samples have different courses if they differ at any later time."""
    layout = design.layout
    if not (layout and layout.redundancy and len(factors := layout.variables[term]) == 2):
        return []
    if not all(name in layout.codes and name in design.terms for name in factors):
        return []
    for time, arm in (factors[::-1], factors):
        times, arms = list(design.levels[time]), list(design.levels[arm])
        present = [np.unique(layout.codes[arm][layout.codes[time] == at]) for at in range(len(times))]
        numbered = all(any(character.isdigit() for character in level) for level in times)
        if numbered and len(present[0]) == 1 and all(len(each) > 1 for each in present[1:]):
            disclose(
                f"{time} = {times[0]} was taken as a baseline that all levels of {arm!r} share, so {term!r} "
                f"tests whether they differ at any of {listed(times[1:])}."
            )
            return [
                _difference(design, arm, [arms[other]], [arms[first]], {time: level})
                for level, (first, *others) in zip(times[1:], present[1:], strict=True)
                for other in others
            ]
    return []


def _coefficient(given: str, design: Design) -> Contrast:
    if given in design.levels:
        first, second, *_ = design.levels[given]
        raise InputError(
            f"{given!r} is a factor: say which levels to compare, as in {[given, second, first]}, "
            f"or write one of: {FORMS}."
        )
    name = find_coefficient(given, design)
    for term, coefficients in design.term_coefficients.items():
        if name in coefficients and term in design.interacts_with:
            warn(
                f"{term!r} interacts with {listed(design.interacts_with[term])}, so the coefficient {name!r} "
                "is its effect only where those are at their reference (the first level, or zero)."
            )
    return _weighted({name: 1}, design)


def _by_position(weights: list[float], design: Design) -> Contrast:
    if len(weights) != design.size:
        raise InputError(
            f"The contrast has {len(weights)} weights, but the design has {design.size} "
            f"coefficients: {listed(design.coefficients, 30)}."
        )
    cautions.warn_of_positions(design)
    return _weighted(dict(zip(design.coefficients, weights, strict=True)), design)


def _weighted(given: Mapping[str, float], design: Design, name: str | None = None) -> Contrast:
    weights = {find_coefficient(coefficient, design): weight for coefficient, weight in given.items()}
    if len(weights) < len(given):
        raise InputError(f"The weights {listed(given)} name a coefficient twice. Name each once.")
    if not any(weights.values()):
        raise InputError("Every weight of the contrast is zero. Give at least one coefficient a weight.")
    layout, text = design.layout, _written_out(weights)
    names, to_internal = (
        (layout.coefficients, layout.to_internal) if layout else (design.coefficients, design.basis)
    )
    row = np.array([weights.get(coefficient, 0) for coefficient in names], dtype=float) @ to_internal
    return Contrast(name or text, row[None], direction(design, row, text))


def _written_out(weights: Mapping[str, float]) -> str:
    """For instance "b - 0.5*a - 0.5*c"."""
    positive_first = sorted(weights.items(), key=lambda item: item[1] < 0)
    return " ".join(
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):g}*{name}")
        for name, weight in positive_first
        if weight
    ).removeprefix("+ ")


def _warn_if_averaged(name: str, design: Design, settled: list[str] | None = None) -> None:
    if others := [other for other in design.interacts_with.get(name, []) if other not in (settled or [])]:
        inform(
            f"{name!r} interacts with {listed(others)}, so its contrast is an average: with equal weight "
            "over the levels of a factor, and at the mean of a covariate. For the effect within one level, "
            'write {factor = ..., tested = ..., reference = ..., within = {column = "level"}}.'
        )
