"""How a run was made: its config, software and inputs, and what of those decides its results."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from countzoo.cli.config import Config
from countzoo.errors import reading
from countzoo.readers.read import files_in
from countzoo.results.versions import versions

Checksums = dict[str, dict[str, str]]

_OF_EXECUTION = ("workers", "chunk_size", "cluster")


def begin_record(path: Path, config: Config) -> dict[str, Any]:
    checksums = file_checksums([path, *config.code(), *(file for _, _, file in config.inputs())])
    return {
        "config": config.resolved(),
        "seed": config.backend.seed,
        "versions": versions(*config.backend.packages),
        "inputs": checksums,
        "identity": identity_of(config, checksums),
    }


def identity_of(config: Config, checksums: Checksums) -> dict[str, Any]:
    """All that decides a fit's results, as JSON. An input counts by its contents, not its place."""
    inputs = {Path(path): checksum["sha256"] for path, checksum in checksums.items()}

    def contents(path: Path) -> dict[str, str]:
        return {  # The config may lie in an input's folder.
            file.relative_to(path).as_posix(): sha
            for file, sha in inputs.items()
            if file.is_relative_to(path) and (file == path or file.suffix != ".toml")
        }

    def value_of(value: Any) -> Any:
        if isinstance(value, list) and value and isinstance(value[0], Path):
            # Samples are named after their files, or the folders in which those differ.
            parts = [path.absolute().parts for path in value]
            common = len(os.path.commonprefix([each[:-1] for each in parts]))  # noqa: RUF071 (of parts)
            return [["/".join(each[common:]), contents(Path(*each))] for each in parts]
        return contents(value.absolute()) if isinstance(value, Path) else value

    options = {
        f"{section}.{key}": value_of(value)
        for section, values in config.resolved().items()
        for key, value in values.items()
        if key not in _OF_EXECUTION
    }
    if config.code():
        options["--import"] = [inputs[file.absolute()] for file in config.code()]
    software = {f"the version of {name}": each for name, each in versions(*config.backend.packages).items()}
    return json.loads(_as_json(options | software))


def file_checksums(paths: Iterable[Path]) -> Checksums:
    """Of each file, and of a folder's input files. A pipe gets none, as it can be read only once."""
    checksums = {}
    for path in paths:
        with reading(path):
            for file in filter(Path.is_file, files_in(path) if path.is_dir() else [path]):
                with file.open("rb") as stream:
                    digest = hashlib.file_digest(stream, "sha256")
                checksums[str(file.absolute())] = {"sha256": digest.hexdigest()}
    return checksums


def write_record(record: dict[str, Any], path: Path) -> None:
    path.write_text(_as_json(record) + "\n", encoding="utf-8")


def _as_json(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=2, allow_nan=False, default=lambda path: str(path.absolute()))
