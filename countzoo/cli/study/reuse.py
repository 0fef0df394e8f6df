"""A study's fits on disk, each beside what it was made from, so that another run can reuse it."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from countzoo import api
from countzoo._version import __version__
from countzoo.cli.config import Config
from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.run import write_record
from countzoo.errors import InputError
from countzoo.results.csv_files import write_csv
from countzoo.results.fit import Fit

_RESULTS, _ORIGIN = "results.csv", "made_from.json"
_RESERVED_ON_WINDOWS = r"con|prn|aux|nul|com\d|lpt\d"
_LONGEST_NAME = 60


class Shelf:
    """The place of one candidate's fit."""

    def __init__(self, out: Path, name: str, config: Config, checksums: dict[str, dict[str, str]]) -> None:
        self.path = out / "fits" / folder_name(name)
        self._origin = {"countzoo": __version__, **_by_content(config.resolved(), checksums)}
        # A pipe has no checksum, so nothing says that it holds what it held.
        self._verifiable = all(path.is_file() or path.is_dir() for _, _, path in config.inputs())

    def reusable(self) -> Fit | None:
        try:
            same = self._verifiable and json.loads((self.path / _ORIGIN).read_bytes()) == self._origin
            return api.load(self.path) if same and (self.path / _RESULTS).is_file() else None
        except (OSError, ValueError, InputError):
            return None

    def folder(self, *, overwrite: bool) -> OutputFolder:
        return OutputFolder(self.path, [api.FIT_FILE, _RESULTS, _ORIGIN], overwrite=overwrite)

    def store(self, fit: Fit, folder: OutputFolder) -> None:
        with folder.staging() as stage:
            fit.save(stage / api.FIT_FILE)
            write_csv(fit.results(), stage / _RESULTS, index=False)
            write_record(self._origin, stage / _ORIGIN)


def folder_name(name: str) -> str:
    """Safe on any file system, and different for different names even where case is ignored."""
    plain = re.fullmatch(r"[a-z0-9_][a-z0-9_-]*(/[a-z]+)?", name) and len(name) <= _LONGEST_NAME
    if plain and not re.fullmatch(_RESERVED_ON_WINDOWS, name.partition("/")[0]):
        return name.replace("/", ".")
    letters = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:_LONGEST_NAME]
    return f"{letters}+{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _by_content(value: Any, checksums: dict[str, dict[str, str]]) -> Any:
    """As JSON gives it back, with the checksums of a file or folder in place of its path."""
    match value:
        case dict():
            return {key: _by_content(item, checksums) for key, item in value.items()}
        case list() | tuple():
            return [_by_content(item, checksums) for item in value]
        case Path():
            files = {Path(file): sums["sha256"] for file, sums in checksums.items()}
            root = value.absolute()
            return {
                file.name if file == root else file.relative_to(root).as_posix(): sha
                for file, sha in files.items()
                if file.is_relative_to(root)
            }
    return value
