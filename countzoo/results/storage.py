"""The stored fit: which records it holds, and how they become a fit again."""

import dataclasses
import types
import typing
from os import PathLike
from pathlib import Path
from typing import Any

from countzoo._version import __version__
from countzoo.design.subsets import Variables
from countzoo.engine.archives import SIGNS_OF_DAMAGE
from countzoo.engine.files import replacing
from countzoo.errors import InputError, reading
from countzoo.protocol import Backend, Model, Posterior
from countzoo.registry import Registry
from countzoo.results import archive
from countzoo.results.fit_data import FitData
from countzoo.results.migrations import FORMAT_VERSION, Record, migrated
from countzoo.results.split_data import SplitData, Subset

FIT_FILE = "fit.countzoo"
"""Its name in the folder of a run."""


_ADAPTED = ("design", "contrast", "size_factors")
"""The options in which a subset's model may differ from the one that was asked for."""


def write_fit(path: str | PathLike[str], fit: FitData | SplitData, *, overwrite: bool) -> None:
    write(path, _split_record(fit) if isinstance(fit, SplitData) else _record(fit), overwrite=overwrite)


def _record(fit: FitData) -> Record:
    options = {
        "model": {"name": fit.model.name, **fit.model.stored_options()},
        "backend": {"name": fit.backend.name, **fit.backend.stored_options()},
    }
    return vars(fit) | options


def _split_record(split: SplitData) -> Record:
    """Each fit in it is the record of a fit on its own, so that the same migrations serve."""
    record = {field.name: getattr(split, field.name) for field in dataclasses.fields(split)}
    return record | {
        "model": {name: value for name, value in split.model if name in _ADAPTED},
        "fits": {name: _record(fit) for name, fit in split.fits.items()},
    }


def write(path: str | PathLike[str], contents: Record, *, overwrite: bool) -> None:
    header = {"format": "countzoo fit", "format_version": FORMAT_VERSION, "written_by": __version__}
    with replacing(path, overwrite=overwrite) as partial:
        archive.write(partial, header, contents)


def read_fit(path: Path, models: Registry, backends: Registry, code: dict[str, Any]) -> FitData | SplitData:
    """`code` are the model's options that no file can hold."""
    manifest = read_manifest(path)

    def one_fit(stored: Record) -> FitData:
        record = migrated(stored, manifest["format_version"])
        model = models[record["model"].pop("name")](**record["model"], **code)
        return _fit_from(record, model, backends[record["backend"].pop("name")](**record["backend"]))

    try:
        if "fits" not in (contents := manifest["contents"]):
            return one_fit(contents)
        fits = {name: one_fit(record) for name, record in contents["fits"].items()}
        first, *_ = fits.values()
        rebuilt = {
            "model": first.model.model_copy(update=contents["model"]),
            "variables": _rebuild(Variables, contents["variables"]),
            "subsets": {name: _rebuild(Subset, record) for name, record in contents["subsets"].items()},
            "fits": fits,
        }
        return SplitData(**contents | rebuilt)
    except SIGNS_OF_DAMAGE as error:
        if (writer := manifest.get("written_by")) == __version__:
            raise _damaged(path, error) from None
        raise InputError(
            f"{path} was stored by countzoo {writer}, and holds something that this version, {__version__}, "
            f"does not know ({error}). Open it with that version or a later one."
        ) from None


def read_own_fit(path: Path, model: Model, backend: Backend) -> FitData:
    """One that the same run wrote, with this model and backend."""
    return _fit_from(read_manifest(path)["contents"], model, backend)


def _fit_from(record: Record, model: Model, backend: Backend) -> FitData:
    rebuilt: Record = {
        "model": model,
        "backend": backend,
        "state": _rebuild(model.state_type, record["state"]),
        "posterior": _rebuild(Posterior, record["posterior"]),
        "results": record["results"].reset_index(drop=True),
    }
    return FitData(**record | rebuilt)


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
