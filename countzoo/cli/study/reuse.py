"""A study's fits on disk, each beside what it was made from, so that another run can reuse it."""

import hashlib
import json
import re
from pathlib import Path

from countzoo.api.fit import Fit
from countzoo.api.functions import load
from countzoo.cli.config import Config
from countzoo.cli.output_folder import OutputFolder
from countzoo.cli.record import identity_of, write_record
from countzoo.errors import InputError
from countzoo.results.csv_files import write_csv
from countzoo.results.storage import FIT_FILE

_RESULTS, _ORIGIN = "results.csv", "made_from.json"
_RESERVED_ON_WINDOWS = r"con|prn|aux|nul|com\d|lpt\d"
_LONGEST_NAME = 60


class Shelf:
    """The place of one candidate's fit."""

    def __init__(self, out: Path, name: str, config: Config, checksums: dict[str, dict[str, str]]) -> None:
        self.path = out / "fits" / folder_name(name)
        self._declaration = getattr(config.model, "declaration", None)
        self._origin = identity_of(config, checksums)
        # A pipe has no checksum, so nothing says that it holds what it held.
        self._verifiable = not config.pipes()

    def reusable(self) -> Fit | None:
        try:
            same = self._verifiable and json.loads((self.path / _ORIGIN).read_bytes()) == self._origin
            whole = (self.path / _RESULTS).is_file()
            return load(self.path, declaration=self._declaration) if same and whole else None
        except (OSError, ValueError, InputError):
            return None

    def folder(self, *, overwrite: bool) -> OutputFolder:
        return OutputFolder(self.path, [FIT_FILE, _RESULTS, _ORIGIN], overwrite=overwrite)

    def store(self, fit: Fit, folder: OutputFolder) -> None:
        with folder.staging() as stage:
            fit.save(stage / FIT_FILE)
            write_csv(fit.results(), stage / _RESULTS, index=False)
            write_record(self._origin, stage / _ORIGIN)


def folder_name(name: str) -> str:
    """Safe on any file system, and different for different names even where case is ignored."""
    plain = re.fullmatch(r"[a-z0-9_][a-z0-9_-]*(/[a-z]+)?", name) and len(name) <= _LONGEST_NAME
    if plain and not re.fullmatch(_RESERVED_ON_WINDOWS, name.partition("/")[0]):
        return name.replace("/", ".")
    letters = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:_LONGEST_NAME]
    return f"{letters}+{hashlib.sha256(name.encode()).hexdigest()[:8]}"
