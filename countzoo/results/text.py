"""Numbers and sentences as a terminal or a page shows them."""

import math
import textwrap
from numbers import Integral, Real
from typing import Any

import pandas as pd


def cell(value: Any) -> str:
    """A value as tables show it. `report/templates/table.js` does the same."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isinf(number):
        return "∞" if number > 0 else "-∞"
    if 1 < number < 1.1:  # An R-hat is all in its third decimal.
        return f"{number:.3f}"
    whole = isinstance(value, Integral) or number.is_integer() or abs(number) >= 99.95
    return f"{number:,.0f}" if whole and abs(number) < 1e12 else f"{number:#.3g}"


def wrapped(sentences: list[str], bullet: str = "") -> str:
    """For a terminal, each from a new line."""
    return "\n".join(
        textwrap.fill(bullet + each, 100, subsequent_indent=" " * len(bullet), break_on_hyphens=False)
        for each in sentences
    )
