"""R's usual spellings in a formula, as formulaic has them; and one key for every spelling of a term."""

import re

_TEXT = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_COLUMN = r"\s*(?:(?:as\.)?factor\(\s*(`[^`]*`|[\w.]+)\s*\)|(`[^`]*`|[\w.]+))\s*"
_TRANSLATIONS = [
    (rf"\brelevel\({_COLUMN},\s*(?:ref\s*=\s*)?({_TEXT}|[\d.]+)\s*\)", r"C(\1\2, contr.treatment(\3))"),
    (r"(?<![\w.])(?:as\.)?factor\(", "C("),
    (r"(?<![\w.])as\.numeric\(", "I("),
    (r"\blevels\s*=\s*c\(([^()]*)\)", r"levels=[\1]"),
    (
        rf"(?<![\w.])(?:splines::)?ns\((\s*(?:{_TEXT}|[^,()]|\([^()]*\))+),\s*(?:df\s*=\s*)?(\d+)\s*\)",
        r"cr(\1, df=\2, constraints='center')",
    ),
    (r"\bsplines::bs\(", "bs("),
    (r"=\s*TRUE\b", "=True"),
    (r"=\s*FALSE\b", "=False"),
    (r"(\bI\([^()^]*)\^", r"\1**"),
]


def from_r(formula: str) -> str:
    for pattern, replacement in _TRANSLATIONS:
        # What stands in quotes is a name or a level, and stays.
        formula = re.sub(
            rf"{pattern}|(?P<quoted>{_TEXT})",
            lambda found, replacement=replacement: found["quoted"] or found.expand(replacement),  # type: ignore[misc]
            formula,
        )
    return formula


def term_key(term: str) -> frozenset[str]:
    """The same for a:b, b:a, C(a):`b` and factor(A) : B."""
    parts = re.findall(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^:])+", from_r(term))
    columns = (re.sub(r"^C\(\s*(`[^`]*`|[^,)]*).*\)$", r"\1", part.strip()) for part in parts)
    return frozenset(re.sub(r"""[`\s"']""", "", column).casefold() for column in columns)
