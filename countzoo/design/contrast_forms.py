"""The forms in which a user says what to compare."""

import math
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator

from countzoo.errors import InputError

FORMS = (
    '[factor, tested, reference], {"factor": factor, "control": level}, {"all_pairs": factor}, '
    '{"factor": factor, "tested": levels, "reference": levels} or {"slope": covariate}, each perhaps with '
    '"within": {factor: level} or "between": [factor, tested, reference]; '
    '{"across": factor or terms}, a coefficient\'s name, a list with one weight per coefficient, '
    '{"weights": {coefficient: number}, "name": text}, or a list of these'
)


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
    for item in single_forms(spec):
        match item:
            case [str(name), _, _] | {"factor": name, "control": _} | {"all_pairs": name}:
                names.add(name)
            case {"across": str(name)} if ":" not in name and len(item) == 1:
                names.add(name)
    return names


def single_forms(spec: ContrastSpec) -> list[Any]:
    return _items(_plain(spec))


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
        case {"across": str() | [str(), *_] as terms, **rest} if _are_levels(terms) and _qualifies(
            rest, "within"
        ):
            return [spec]
        case {"factor": str(), "tested": tested, "reference": reference, **rest} if (
            _are_levels(tested) and _are_levels(reference) and _qualifies(rest, "within", "between")
        ):
            return [spec]
        case {"slope": str(), **rest} if _qualifies(rest, "within", "between"):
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
    raise InputError(f"Cannot understand the contrast {spec!r}. Write one of: {FORMS}.")


def _are_levels(value: object) -> bool:
    return value != [] and all(isinstance(each, str | int | float) for each in as_list(value))


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _qualifies(keys: dict[Any, Any], *allowed: str) -> bool:
    within, between = keys.get("within", {}), keys.get("between", ["", "", ""])
    return (
        set(keys) <= {"name", *allowed}
        and isinstance(keys.get("name", ""), str)
        and isinstance(within, dict)
        and all(map(_are_levels, within.values()))
        and isinstance(between, list)
        and len(between) == 3
        and isinstance(between[0], str)
        and all(map(_are_levels, between))
    )


def _is_weight(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
