"""The stored fit: which records it holds, and how they become a fit again."""

import dataclasses
import types
import typing
from os import PathLike
from pathlib import Path
from typing import Any

from countzoo._version import __version__
from countzoo.engine.archives import SIGNS_OF_DAMAGE
from countzoo.engine.files import replacing
from countzoo.errors import InputError, reading
from countzoo.protocol import Posterior
from countzoo.registry import Registry
from countzoo.results import archive
from countzoo.results.fit_data import FitData
from countzoo.results.migrations import FORMAT_VERSION, Record, migrated

FIT_FILE = "fit.countzoo"
"""Its name in the folder of a run."""


def write_fit(path: str | PathLike[str], fit: FitData, *, overwrite: bool) -> None:
    options = {
        "model": {"name": fit.model.name, **fit.model.stored_options()},
        "backend": {"name": fit.backend.name, **fit.backend.stored_options()},
    }
    write(path, vars(fit) | options, overwrite=overwrite)


def write(path: str | PathLike[str], contents: Record, *, overwrite: bool) -> None:
    header = {"format": "countzoo fit", "format_version": FORMAT_VERSION, "written_by": __version__}
    with replacing(path, overwrite=overwrite) as partial:
        archive.write(partial, header, contents)


def read_fit(path: Path, models: Registry, backends: Registry, code: dict[str, Any]) -> FitData:
    """`code` are the model's options that no file can hold."""
    manifest = read_manifest(path)
    try:
        record = migrated(manifest["contents"], manifest["format_version"])
        model = models[record["model"].pop("name")](**record["model"], **code)
        rebuilt: Record = {
            "model": model,
            "backend": backends[record["backend"].pop("name")](**record["backend"]),
            "state": _rebuild(model.state_type, record["state"]),
            "posterior": _rebuild(Posterior, record["posterior"]),
            "results": record["results"].reset_index(drop=True),
        }
        return FitData(**record | rebuilt)
    except SIGNS_OF_DAMAGE as error:
        if (writer := manifest.get("written_by")) == __version__:
            raise _damaged(path, error) from None
        raise InputError(
            f"{path} was stored by countzoo {writer}, and holds something that this version, {__version__}, "
            f"does not know ({error}). Open it with that version or a later one."
        ) from None


def read_manifest(path: Path) -> Record:
    """With the contents as they were stored, in whichever format."""

    def require_known_format(manifest: Record) -> None:
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} was stored by countzoo {manifest.get('written_by')} in format "
                f"{manifest['format_version']}, and this is {__version__}, which reads formats up to "
                f"{FORMAT_VERSION}. Upgrade countzoo."
            )

    with reading(path):
        try:
            return archive.read(path, require_known_format)
        except InputError:
            raise  # Such as no room for the draws, which says nothing of the file.
        except SIGNS_OF_DAMAGE as error:
            raise _damaged(path, error) from None


def _damaged(path: Path, cause: Exception) -> InputError:
    return InputError(f"{path} is not a stored fit, or is damaged ({cause}). Copy it again, or refit.")


def _rebuild(kind: Any, stored: Any) -> Any:
    """Turn the dicts that dataclasses were stored as back into them, following `kind`'s annotations."""
    if stored is not None and isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    if stored is None or not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return stored
    kinds = typing.get_type_hints(kind)
    return kind(**{name: _rebuild(kinds[name], value) for name, value in stored.items()})
