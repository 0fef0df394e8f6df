"""Finding what a contrast names in a design, however it is spaced or capitalised."""

import re
from collections.abc import Iterable

from countzoo.design.design import Design
from countzoo.design.spellings import from_r, term_key
from countzoo.errors import InputError, unknown


def find_factor(given: str, design: Design) -> str:
    if factor := _match(given, design.levels):
        return factor
    if _match(given, design.coefficients):
        raise InputError(
            f"{given!r} is a coefficient of the design {design.formula!r}, not a factor with levels. Give "
            f"its name alone for its slope, or fit again with C({given}) in the design to compare levels. To "
            "test exactly three coefficients, put each name in a list of its own."
        )
    raise unknown(f"factor in the design {design.formula!r}", given, design.levels)


def find_covariate(given: str, design: Design, *, required: bool = True) -> str:
    """A column of numbers that enters as it is. Empty if there is none, and none is required."""
    covariates = design.layout.covariates if design.layout else {}
    if not (covariate := _match(given, covariates)) and required:
        raise unknown(f"untransformed covariate in the design {design.formula!r}", given, covariates)
    return covariate


def find_term(given: str, design: Design) -> str:
    known = dict.fromkeys([*design.levels, *design.terms])
    if not (term := _match(given, known)):
        raise unknown(f"term in the design {design.formula!r}", given, known)
    return term


def find_coefficient(given: str, design: Design) -> str:
    names = design.layout.coefficients if design.layout else design.coefficients
    if given in names:
        return given

    def key(name: str) -> frozenset[str]:
        return frozenset(re.sub(r"""[`\s"']""", "", from_r(name)).casefold().split(":"))

    if len(matches := [name for name in names if key(name) == key(given)]) != 1:
        raise unknown("coefficient", given, names)
    return matches[0]


def find_level(factor: str, given: str | float, levels: list[str]) -> str:
    """The level's text. A config may say 1 for "1.0" or "01", and true for "TRUE"."""
    if str(given) in levels:
        return str(given)
    matches = [level for level in levels if _value(level) == _value(str(given))]
    if len(matches) != 1:
        raise unknown(f"level of {factor!r}", given, levels)
    return matches[0]


def _match(given: str, names: Iterable[str]) -> str:
    """Empty unless there is just one."""
    names = list(names)
    matches = [given] if given in names else [name for name in names if term_key(name) == term_key(given)]
    return matches[0] if len(matches) == 1 else ""


def _value(text: str) -> str | float:
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE):
        return float(text)
    return text.lower() if text.lower() in ("true", "false") else text
