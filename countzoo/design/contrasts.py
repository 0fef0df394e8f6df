"""What to compare: the forms in which a user says it, and their weights on a design's internal columns."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator

from countzoo.design.design import Design
from countzoo.errors import InputError, inform, listed, unknown, warn

_FORMS = (
    '[factor, tested, reference], {"factor": factor, "control": level}, {"all_pairs": factor}, '
    '{"across": factor or term}, a coefficient\'s name, a list with one weight per coefficient, '
    '{"weights": {coefficient: number}, "name": text}, or a list of these'
)


@dataclass(frozen=True)
class Contrast:
    """`weights` is rows x p in the internal basis, of full row rank: one row unless the test is joint."""

    name: str
    weights: np.ndarray


def _checked(spec: object) -> Any:
    plain = _plain(spec)
    _items(plain)
    return plain


# Validation turns tuples into lists, so that a spec equals itself after a trip through JSON or TOML.
ContrastSpec: TypeAlias = Annotated[
    str | list[Any] | tuple[Any, ...] | dict[str, Any] | None, BeforeValidator(_checked)
]


def named_factors(spec: ContrastSpec) -> set[str]:
    """The columns that a spec uses as factors."""
    names = set()
    for item in _items(_plain(spec)):
        match item:
            case [str(name), _, _] | {"factor": name} | {"all_pairs": name}:
                names.add(name)
            case {"across": name} if ":" not in name:
                names.add(name)
    return names


def resolve_contrasts(spec: ContrastSpec, design: Design) -> list[Contrast]:
    """The contrasts that a spec asks for, with unique names. `None` tests the last term of the formula."""
    items = _items(_plain(spec)) or [_default(design)]
    found = [pair for item in items for pair in _resolve(item, design)]
    # Two factors can share level names ("yes vs no"); the factor then tells them apart.
    uses = Counter(contrast.name for _, contrast in found)
    contrasts = [
        Contrast(f"{factor}: {contrast.name}", contrast.weights)
        if factor and uses[contrast.name] > 1
        else contrast
        for factor, contrast in found
    ]
    if repeated := [name for name, count in Counter(each.name for each in contrasts).items() if count > 1]:
        raise InputError(
            f"The contrast {listed(repeated)} is asked for more than once. Remove or rename one."
        )
    return contrasts


def _plain(value: object) -> Any:
    if hasattr(value, "items"):  # also a pandas Series of weights by name
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _items(spec: Any) -> list[Any]:
    """Split a spec into single forms, and refuse what has none of the forms."""
    match spec:
        case None:
            return []
        case str():
            return [spec]
        case [str(), str() | int() | float(), str() | int() | float()]:
            return [spec]
        case {"factor": str(), "control": str() | int() | float()} if len(spec) == 2:
            return [spec]
        case {"all_pairs": str()} | {"across": str()} if len(spec) == 1:
            return [spec]
        case {"weights": dict(weights), **rest} if (
            all(map(_is_weight, weights.values()))
            and set(rest) <= {"name"}
            and isinstance(rest.get("name", ""), str)
        ):
            return [spec]
        case [_, *_] if all(map(_is_weight, spec)):
            return [spec]
        case [_, *_] if all(isinstance(item, str | list | dict) for item in spec):
            return [single for item in spec for single in _items(item)]
    raise InputError(f"Cannot understand the contrast {spec!r}. Write one of: {_FORMS}.")


def _is_weight(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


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
            pairs = [(_level(factor, tested, design), _level(factor, reference, design))]
        case {"factor": factor, "control": control}:
            control = _level(factor, control, design)
            pairs = [(level, control) for level in _levels(factor, design) if level != control]
        case {"all_pairs": factor}:
            pairs = [(later, first) for first, later in itertools.combinations(_levels(factor, design), 2)]
        case {"across": term}:
            return [("", _across(term, design))]
        case {"weights": weights}:
            return [("", _weighted(weights, design, item.get("name")))]
        case str():
            return [("", _coefficient(item, design))]
        case _:
            if len(item) != len(design.coefficients):
                raise InputError(
                    f"The contrast has {len(item)} weights, but the design has {len(design.coefficients)} "
                    f"coefficients: {listed(design.coefficients, 30)}."
                )
            return [("", _weighted(dict(zip(design.coefficients, item, strict=True)), design))]
    _warn_if_averaged(factor, design)
    return [
        (factor, Contrast(f"{tested} vs {reference}", _differences(factor, [tested], reference, design)))
        for tested, reference in pairs
    ]


def _levels(factor: str, design: Design) -> list[str]:
    if factor in design.levels:
        return list(design.levels[factor])
    if factor in design.coefficients:
        raise InputError(
            f"{factor!r} is a coefficient of the design {design.formula!r}, not a factor with levels. Give "
            "its name alone for its slope, or use C() in the design to compare levels. To test exactly "
            "three coefficients, put each name in a list of its own."
        )
    raise unknown(f"factor in the design {design.formula!r}", factor, design.levels)


def _level(factor: str, given: str | float, design: Design) -> str:
    return find_level(factor, given, _levels(factor, design))


def find_level(factor: str, given: str | float, levels: list[str]) -> str:
    """The level's text. A config may say 1 for "1.0" or "01", and true for "TRUE"."""
    if str(given) in levels:
        return str(given)
    matches = [level for level in levels if _value(level) == _value(str(given))]
    if len(matches) != 1:
        raise unknown(f"level of {factor!r}", given, levels)
    return matches[0]


def _value(text: str) -> str | float:
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE):
        return float(text)
    return text.lower() if text.lower() in ("true", "false") else text


def _differences(factor: str, tested: list[str], reference: str, design: Design) -> np.ndarray:
    if reference in tested:
        raise InputError(f"The contrast compares {reference!r} with itself. Name two levels of {factor!r}.")
    rows = design.levels[factor]
    weights = np.array([rows[level] - rows[reference] for level in tested])
    if np.linalg.matrix_rank(weights, tol=1e-8) < len(tested):
        raise InputError(
            f"In the design {design.formula!r}, the levels of {factor!r} cannot differ on average. "
            f"Add {factor!r} as a term of its own."
        )
    return weights


def _across(given: str, design: Design) -> Contrast:
    known = {_term_key(name): name for name in [*design.levels, *design.terms]}
    if _term_key(given) not in known:
        raise unknown(f"term in the design {design.formula!r}", given, known.values())
    term = known[_term_key(given)]
    _warn_if_averaged(term, design)
    if term in design.levels:
        first, *others = design.levels[term]
        return Contrast(f"across {term}", _differences(term, others, first, design))
    if len(design.terms[term]) < len(design.term_coefficients[term]) and ":" not in term:
        raise InputError(
            f"In the design {design.formula!r}, {term!r} also stands in for the intercept, so it has no "
            "joint test. Name its coefficients, or give weights."
        )
    return Contrast(f"across {term}", np.eye(len(design.coefficients))[design.terms[term]])


def _term_key(term: str) -> frozenset[str]:
    """The same for every spelling of a term: a:b, b:a, C(a):`b`."""
    return frozenset(re.sub(r"^C\((.*)\)$", r"\1", part.strip()).replace("`", "") for part in term.split(":"))


def _coefficient(name: str, design: Design) -> Contrast:
    if name in design.levels:
        first, second, *_ = design.levels[name]
        raise InputError(
            f"{name!r} is a factor: say which levels to compare, as in {[name, second, first]}, "
            f"or write one of: {_FORMS}."
        )
    for term, coefficients in design.term_coefficients.items():
        if name in coefficients and term in design.interacts_with:
            warn(
                f"{term!r} interacts with {listed(design.interacts_with[term])}, so the coefficient {name!r} "
                "is its effect only where those are at their reference (the first level, or zero)."
            )
    return _weighted({name: 1}, design)


def _weighted(weights: Mapping[str, float], design: Design, name: str | None = None) -> Contrast:
    for coefficient in weights:
        if coefficient not in design.coefficients:
            raise unknown("coefficient", coefficient, design.coefficients)
    if not any(weights.values()):
        raise InputError("Every weight of the contrast is zero. Give at least one coefficient a weight.")
    row = np.array([[weights.get(coefficient, 0) for coefficient in design.coefficients]], dtype=float)
    return Contrast(name or _written_out(weights), row @ design.basis)


def _written_out(weights: Mapping[str, float]) -> str:
    """For instance "b - 0.5*a - 0.5*c"."""
    positive_first = sorted(weights.items(), key=lambda item: item[1] < 0)
    return " ".join(
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):g}*{name}")
        for name, weight in positive_first
        if weight
    ).removeprefix("+ ")


def _warn_if_averaged(name: str, design: Design) -> None:
    if others := design.interacts_with.get(name):
        inform(
            f"{name!r} interacts with {listed(others)}, so its contrast is an average: with equal weight "
            "over the levels of a factor, and at the mean of a covariate. For the effect within one level, "
            "give weights, or combine the factors into one column of groups."
        )
