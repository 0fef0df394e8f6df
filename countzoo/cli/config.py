"""A TOML config and the command line's changes to it, as checked settings."""

import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, Union, get_args, get_origin

from anndata import AnnData
from pydantic import Field, NonNegativeInt, create_model

from countzoo.cli.imported import model_file
from countzoo.cli.own_models import configurable_model, with_code
from countzoo.data.pseudobulk import grouping_columns
from countzoo.errors import InputError, inform, listed, located, reading, unknown
from countzoo.inference import BACKENDS
from countzoo.inference.fitting import choose_backend
from countzoo.models import MODELS
from countzoo.protocol import Backend, Model
from countzoo.readers.read import read
from countzoo.readers.sample_files import Strand
from countzoo.readers.text import decoded_text
from countzoo.results.config_text import config_sections
from countzoo.settings import Settings

SECTIONS = ("data", "model", "inference")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".gz")
_BACKSLASH_HINT = (
    "In double quotes a backslash starts an escape: write Windows paths with forward slashes or in single "
    r"quotes, as 'C:\data\counts.tsv'."
)


class Data(Settings):
    """The [data] section."""

    name: ClassVar[str] = "data"

    counts: Path | list[Path] = Field(examples=["counts.tsv"])
    """A table with features in rows and samples in columns, an .h5ad file or Zarr store, a Cell Ranger
    folder or .h5 file, a folder or list of HTSeq, STAR, Salmon or kallisto files, or a folder of GeoMx DCC
    files."""
    samples: Path | None = Field(None, examples=["samples.csv"])
    """A table whose first column holds the sample ids, in any order."""
    features: Path | list[Path] | None = Field(None, examples=["features.csv"])
    """A table whose first column holds the feature ids, in any order; or GeoMx PKC files, as one, a list or a
    folder."""
    layer: str | None = Field(None, examples=["counts"])
    """The layer of an .h5ad file that holds the raw counts, if X does not."""
    pseudobulk: str | list[str] | None = Field(None, examples=[["donor", "condition"]])
    """Sample columns by which cells are summed into samples before the fit."""
    min_cells: NonNegativeInt | None = Field(None, examples=[10])
    """With `pseudobulk`, leave out the groups of fewer cells."""
    split_by: str | None = Field(None, examples=["cell_type"])
    """A sample column, each of whose values gets a fit of its own. `pseudobulk` then sums within each."""
    strand: Strand | None = Field(None, examples=["reverse"])
    """Which of STAR's counts to take: "unstranded", "forward" or "reverse"."""
    transcripts: Path | None = Field(None, examples=["tx2gene.tsv"])
    """For Salmon and kallisto, a table of transcript ids and then their genes' ids."""
    length_offsets: bool = True
    """Whether their effective lengths enter the offsets. Set it to false for 3' tag libraries."""

    def load(self, *, needs_counts: bool) -> AnnData:
        summed_by = None if self.pseudobulk is None else grouping_columns(self.pseudobulk)
        if summed_by and self.split_by and self.split_by not in summed_by:
            summed_by.append(self.split_by)
        return read(
            self.counts,
            self.samples,
            self.features,
            layer=self.layer,
            pseudobulk=summed_by,
            min_cells=self.min_cells,
            strand=self.strand,
            transcripts=self.transcripts,
            length_offsets=self.length_offsets,
            any_numbers=not needs_counts,
        )


@dataclass(frozen=True)
class Config:
    data: Data
    model: Model
    backend: Backend
    naming: dict[str, str] = field(default_factory=dict)
    """The keys of [model] that name something in the imported file."""

    def code(self) -> tuple[Path, ...]:
        """The Python files that its model comes from."""
        return file.sources if self.naming and (file := model_file()) else ()

    def resolved(self) -> dict[str, dict[str, Any]]:
        """With every default, and absolute paths, so that it runs from any folder."""
        return _absolute(self._sections())

    def pipes(self) -> list[str]:
        """The keys of the inputs that can be read only once, and so have no checksum."""
        return [key for _, key, path in self.inputs() if not (path.is_file() or path.is_dir())]

    def inputs(self) -> list[tuple[str, str, Path]]:
        """The files and folders that it names, each after its section and key."""
        return [
            (section, key, path)
            for section, values in self._sections().items()
            for key, value in values.items()
            for path in (value if isinstance(value, list) else [value])
            if isinstance(path, Path)
        ]

    def _sections(self) -> dict[str, dict[str, Any]]:
        sections = config_sections(self.data.stored_options(), self.model, self.backend)
        return sections | {"model": sections["model"] | self.naming}


def _absolute(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _absolute(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    return value.absolute() if isinstance(value, Path) else value


def read_config(path: Path, backend: str | None = None, overrides: Iterable[str] = ()) -> Config:
    """Check a config without reading its data. Each override is "section.key=value"."""
    sections = read_sections(path, SECTIONS)
    changes = dict(_parse_override(text) for text in overrides)
    if backend is not None:
        changes["inference", "backend"] = backend
    for (section, key), value in changes.items():
        table, dot, entry = key.partition(".")
        if dot and isinstance(before := sections[section].get(table, {}), dict):
            key, value = table, before | {entry: value}
        sections[section][key] = value

    def where(section: str) -> str:
        changed = " (as changed on the command line)" if any(s == section for s, _ in changes) else ""
        return f"{path}, [{section}]{changed}"

    return check_config(sections, path.parent, where, changed=changes)


def check_config(
    sections: dict[str, dict[str, Any]],
    base: Path,
    where: Callable[[str], str],
    changed: Collection[tuple[str, str]] = (),
) -> Config:
    """Paths start from `base`, except under a `changed` key. `where` names a section for a message."""
    sections = {name: dict(values) for name, values in sections.items()}

    @contextmanager
    def within(section: str) -> Iterator[dict[str, Any]]:
        with located(where(section)):
            yield sections[section]

    def with_paths(section: str, settings: type[Settings]) -> dict[str, Any]:
        return _with_paths(
            sections[section], settings, lambda key: Path() if (section, key) in changed else base
        )

    with within("model") as values:
        if "name" not in values:
            raise InputError(f"The key 'name' is required. Valid choices: {listed(MODELS.names, 30)}.")
        model_type = configurable_model(values["name"])
        naming: dict[str, str] = {
            key: values[key] for key in ("name", "declaration") if model_type.python_only and key in values
        }
        del values["name"]
        if misplaced := values.keys() & set(model_type.data_options):
            raise InputError(f"Move {listed(sorted(misplaced))} to [data].")
    with within("data"):
        data_type = data_section(model_type)
        data = data_type(**with_paths("data", data_type))
    with within("model"):
        tables = {key: table for key in model_type.data_options if (table := getattr(data, key))}
        options = with_paths("model", model_type)
        model = model_type(**(with_code(naming["name"], options) if naming else options), **tables)
    with within("inference") as values:
        config = Config(data, model, _backend(model, values), naming)

    for section, key, file in config.inputs():
        with within(section):
            _require_input(key, file)
    return config


def check_data(values: dict[str, Any], base: Path) -> Data:
    """A [data] section that goes with no model."""
    return Data(**_with_paths(values, Data, lambda key: base))


def data_section(model: type[Model]) -> type[Data]:
    """The keys of [data] for a model: the common ones, and one for each of its own tables."""
    tables: dict[str, Any] = {}
    for key in model.data_options:
        option = model.model_fields[key]
        default = ... if option.is_required() else None
        entry = Field(default, description=option.description, examples=[f"{key}.csv"])
        tables[key] = option.annotation, entry
    return create_model("Data", __base__=Data, **tables) if tables else Data


def read_sections(path: Path, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    text = decoded_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, error)}") from None
    for name, values in document.items():
        if not isinstance(values, dict):
            *others, last = (f"[{section}]" for section in names)
            raise InputError(f"{path}: {name!r} must stand under one of {', '.join(others)} and {last}.")
        if name not in names:
            raise unknown(f"section of {path}", name, names)
    return {name: document.get(name, {}) for name in names}


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    hint = f"\n    {line.strip()[:200]}"
    if "\\" in line:
        return f"{hint}\n{_BACKSLASH_HINT}"
    return f'{hint}\nText needs straight quotes, as key = "text".' if "Invalid value" in str(error) else hint


def _parse_override(text: str) -> tuple[tuple[str, str], Any]:
    parts = re.fullmatch(r"\s*(\w+)\.([^=\s]+)\s*=\s*(.*)", text)
    if not parts:
        raise InputError(f"--set takes section.key=value, such as inference.seed=1, and was given {text!r}.")
    section, key, value = parts.groups()
    if section not in SECTIONS:
        raise unknown(f"section in --set {text}", section, SECTIONS)
    try:
        return (section, key), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return (section, key), value


def _with_paths(
    values: dict[str, Any], settings: type[Settings], folder: Callable[[str], Path]
) -> dict[str, Any]:
    fields = settings.model_fields
    return values | {
        key: _path_if_meant(values[key], fields[key].annotation, folder(key))
        for key in values.keys() & fields.keys()
    }


def _path_if_meant(value: Any, annotation: Any, folder: Path) -> Any:
    """Text as a path, if the option takes a path and either takes no other text or this looks like a file."""
    if isinstance(value, list) and list[Path] in get_args(annotation):
        return [_path_if_meant(each, Path, folder) for each in value]
    if not isinstance(value, str) or not _admits(annotation, Path):
        return value
    path = folder / os.path.expanduser(value)  # noqa: PTH111 (Path.expanduser fails on "~$counts.csv")
    if not _admits(annotation, str) or path.suffix.lower() in _TABLE_SUFFIXES or path.is_file():
        return path
    return value


def _admits(annotation: Any, kind: type) -> bool:
    if get_origin(annotation) in (Union, UnionType, Annotated):
        return any(_admits(member, kind) for member in get_args(annotation))
    return annotation is kind or (get_origin(annotation) is Literal and kind is str)


def _backend(model: Model, values: dict[str, Any]) -> Backend:
    """Keys of the model's other backends are left out, so that changing one line swaps the backend."""
    name = values.pop("backend", None)
    chosen = type(choose_backend(model, name, {}))
    if foreign := [key for key in values if key not in chosen.model_fields]:
        known = {key for other in model.backends for key in BACKENDS[other].model_fields}
        for key in foreign:
            if key not in known:
                raise unknown("key", key, ["backend", *sorted(known)])
        inform(f"Ignored {listed(foreign)} under [inference]: the backend {chosen.name!r} has no such key.")
    return chosen(**{key: value for key, value in values.items() if key not in foreign})


def _require_input(key: str, path: Path) -> None:
    if re.search(r"[\x00-\x1f]", str(path)):  # "data\new.tsv" is valid TOML, with a line break in it.
        raise InputError(f"The path for {key!r} is {str(path)!r}. {_BACKSLASH_HINT}")
    with reading(path):
        if not path.exists():
            raise InputError(
                f"The file for {key!r}, {path}, does not exist. Paths in a config start from its folder, "
                "and those after --set from the working directory."
            )
