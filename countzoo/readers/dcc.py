"""A DCC file: the probe counts of one well of a GeoMx plate."""

import re
from dataclasses import dataclass
from pathlib import Path

from countzoo.errors import InputError
from countzoo.readers.text import read_text

_COUNT_LINE = re.compile(r"([^,\s]+)\s*,\s*(\d{1,15})", re.ASCII)


@dataclass(frozen=True)
class Well:
    recorded_id: str | None
    """The id in the file, which is also its name unless it was renamed."""
    counts: dict[str, int]
    """By probe id. Probes without counts are not listed."""


def read_dcc(path: Path) -> Well:
    lines = [line.strip() for line in read_text(path).splitlines()]
    for tag in ("<Code_Summary>", "</Code_Summary>"):
        if lines.count(tag) != 1:
            raise InputError(
                f"{path} has the line {tag} {lines.count(tag)} times, where a DCC file has it once. It is "
                "incomplete or damaged: copy it again, or take it out of the folder."
            )
    start, end = lines.index("<Code_Summary>") + 1, lines.index("</Code_Summary>")
    if end < start:
        raise InputError(f"{path} is damaged: its Code_Summary ends before it begins. Copy it again.")
    counts: dict[str, int] = {}
    for number, line in enumerate(lines[start:end], start + 1):
        if not line:
            continue
        if not (match := _COUNT_LINE.fullmatch(line)):
            raise InputError(
                f"Line {number} of {path} should be a probe id, a comma and a count, and is {line[:60]!r}. "
                "Copy the file again."
            )
        if match[1] in counts:
            raise InputError(
                f"Line {number} of {path} lists {match[1]!r} a second time. Copy the file again."
            )
        counts[match[1]] = int(match[2])
    recorded = (line.removeprefix("ID,").strip() for line in lines[:start] if line.startswith("ID,"))
    return Well(next(recorded, None), counts)
