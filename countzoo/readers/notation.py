"""Numbers with decimal commas or thousands separators. "1,200" is read only if another cell settles it."""

import re

# How R, pandas and spreadsheets write a missing number.
MISSING_WORDS = frozenset({"NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null"})

_SPACERS = " '\u2019\u00a0\u2009\u202f"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def _spelling(mark: str) -> str:
    separators = _SPACERS + ",.".replace(mark, "")
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{each}]\d{{3}})+" for each in separators)
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"


def _cells(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\t]) *({pattern}) *(?![^\t])", re.ASCII)


_SPELLINGS = {mark: re.compile(_spelling(mark), re.ASCII) for mark in ".,"}
_SETTLING = {mark: _cells(rf"(?!{_EITHER} *(?![^\t]))(?=[^\t]*[.,]){_spelling(mark)}") for mark in ".,"}
_AMBIGUOUS = _cells(_EITHER)
_WHOLE = _cells(r"[-+]?[1-9]\d*")


def decimal_mark(cells: str) -> str | None:
    """The mark that the first telling cell shows, if there is one. The cells are joined by tabs."""
    if "." not in cells and "," not in cells:
        return None
    # Each search stops at the first hit, and the likelier mark goes first, so this is quick for decimals.
    return next((mark for mark in ".," if _SETTLING[mark].search(cells)), None)


def ambiguous_cell(cells: str, *, beside_whole_numbers: bool = False) -> str | None:
    """Among cells that show no decimal mark, one that may be a thousand times what it seems.

    A point is taken as decimal unless a zero ends it while other cells have no decimals: no program
    writes 25.000 or 1.200 beside 12, except to group digits.
    """
    mixed = beside_whole_numbers or _WHOLE.search(cells)
    found = (match[1] for match in _AMBIGUOUS.finditer(cells))
    return next((cell for cell in found if "," in cell or (mixed and cell.endswith("0"))), None)


def plain(cell: str, mark: str) -> str | None:
    """The number as Python writes it. None if the cell is no number with this decimal mark."""
    if not _SPELLINGS[mark].fullmatch(cell := cell.strip()):
        return None
    return re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", ".")


def is_number(cell: str) -> bool:
    """In any notation."""
    return any(spelling.fullmatch(cell.strip()) for spelling in _SPELLINGS.values())
