"""STUDY.toml: a config whose [model] and [inference] are the defaults of named candidates."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from anndata import AnnData
from pydantic import Field

from countzoo.api.fit import Fit
from countzoo.api.split_fit import SplitFit
from countzoo.checks.calibration.options import Options as Calibrate
from countzoo.cli.config import (
    SECTIONS,
    Config,
    Data,
    check_config,
    check_data,
    data_section,
    read_sections,
)
from countzoo.cli.own_models import configurable_model, load_fit
from countzoo.data.counts import unknown_column
from countzoo.design.names import find_level
from countzoo.design.random_terms import outline
from countzoo.errors import InputError, listed, located, unknown, warn
from countzoo.inference import BACKENDS
from countzoo.inference.fitting import choose_backend
from countzoo.results.storage import FIT_FILE
from countzoo.settings import Settings

_CANDIDATE_KEYS = ("model", "inference", "fit")


class Compare(Settings):
    """The [compare] section."""

    name: ClassVar[str] = "compare"

    features: list[str] | None = Field(None, min_length=1, examples=[["Irf1", "Stat1"]])
    """Compare on these features alone."""
    loo: bool | None = Field(None, examples=[False])
    """Whether to run leave-one-out. By default, if the models differ and can be ranked."""
    one_posterior: bool = True
    """Where a model without priors is fitted by several backends, give it the same priors under all of
    them, so that they differ only by their approximations. If false, each backend has its usual priors."""


@dataclass(frozen=True)
class Stored:
    path: Path
    fit: Fit


@dataclass(frozen=True)
class Study:
    path: Path
    data: Data | None
    """None if it has only stored fits and no [data]."""
    candidates: dict[str, Config | Stored]
    """One with a list of backends has an entry "name/backend" for each."""
    compare: Compare
    calibrate: Calibrate

    @property
    def configs(self) -> dict[str, Config]:
        return {name: each for name, each in self.candidates.items() if isinstance(each, Config)}

    def inputs(self) -> list[Path]:
        stored = [each.path for each in self.candidates.values() if isinstance(each, Stored)]
        named = [path for config in self.configs.values() for _, _, path in config.inputs()]
        code = [path for config in self.configs.values() for path in config.code()]
        values = [each if isinstance(each, list) else [each] for _, each in self.data or ()]
        data = [path for each in values for path in each if isinstance(path, Path)]
        return list(dict.fromkeys([self.path, *data, *named, *code, *stored]))

    def resolved(self) -> dict[str, Any]:
        return {
            name: each.resolved() if isinstance(each, Config) else {"fit": each.path}
            for name, each in self.candidates.items()
        }

    def load_data(self) -> AnnData:
        """Also finds the columns and levels that a candidate names and the data lack."""
        if self.data is None:
            raise InputError(f"{self.path} has no [data] section, and this needs the counts. Add one.")
        data = self.data.load(needs_counts=any(config.model.needs_counts for config in self.configs.values()))
        for name, config in self.configs.items():
            with located(f"{self.path}, candidate {name!r}"):
                _require_names(config, data)
        return data


def read_study(path: Path) -> Study:
    """Check every candidate, and open the stored fits, without reading the data."""
    sections = read_sections(path, (*SECTIONS, "candidates", "compare", "calibrate"))
    if not sections["candidates"]:
        raise InputError(
            f"{path} has no candidates. Add a section for each, such as [candidates.plain], with the keys in "
            'which it differs from [model] and [inference], such as model.design = "~ condition".'
        )
    if "split_by" in sections["data"]:
        raise InputError(
            f"{path}: a study takes no `split_by`. Remove it, and give the counts of one subset."
        )
    candidates: dict[str, Config | Stored] = {}
    known: dict[str, set[str]] = {section: set() for section in SECTIONS}
    for name, own in sections["candidates"].items():
        place = f"{path}, [candidates.{name}]"
        with located(place):
            _check_keys(name, own)
            entries = {name: _stored(own, path.parent)} if "fit" in own else _grid(name, own, sections, known)
        for label, entry in entries.items():
            if label in candidates:
                raise InputError(f"{path}: two candidates are called {label!r}. Rename one.")
            candidates[label] = entry if isinstance(entry, Stored) else _checked(entry, path, name)

    configs = [each for each in candidates.values() if isinstance(each, Config)]
    for section in SECTIONS if configs else ():
        for key in sections[section].keys() - known[section]:
            with located(f"{path}, [{section}]"):
                raise unknown("key for the candidates' models and backends", key, sorted(known[section]))
    data = configs[0].data if configs else None
    if not configs and sections["data"]:
        with located(f"{path}, [data]"):
            data = check_data(sections["data"], path.parent)
    with located(f"{path}, [compare]"):
        compare = Compare(**sections["compare"])
    with located(f"{path}, [calibrate]"):
        return Study(path, data, candidates, compare, Calibrate(**sections["calibrate"]))


def _check_keys(name: str, own: object) -> None:
    if not (name.strip() and name.isprintable()):
        raise InputError("A candidate needs a name of printable characters.")
    if not isinstance(own, dict):
        raise InputError("A candidate is a section, with keys such as model.design and inference.backend.")
    for key, value in own.items():
        if key not in _CANDIDATE_KEYS or (key != "fit" and not isinstance(value, dict)):
            raise InputError(
                f"The key {key!r} cannot stand there as it is. Write model.KEY or inference.KEY, such as "
                'model.name and inference.backend, or fit = "PATH". All candidates share [data], and a name '
                "with a dot needs quotes."
            )


def _stored(own: dict[str, Any], base: Path) -> Stored:
    if len(own) > 1 or not isinstance(own["fit"], str):
        raise InputError('A stored fit has its own options. Write fit = "PATH" alone.')
    path = base / os.path.expanduser(own["fit"])  # noqa: PTH111 (as for a config's paths)
    path = path / FIT_FILE if path.is_dir() else path
    if isinstance(fit := load_fit(path), SplitFit):
        raise InputError(f"{path} holds several subsets. Store one, with fit.subset(name).save(path).")
    return Stored(path, fit)


def _grid(
    name: str, own: dict[str, Any], shared: dict[str, dict[str, Any]], known: dict[str, set[str]]
) -> dict[str, dict[str, dict[str, Any]]]:
    """A config's sections for each backend, with the defaults that it has keys for. `known` gains those."""
    options, inference = own.get("model", {}), own.get("inference", {})
    if "name" not in shared["model"] | options:
        raise InputError('It has no model. Write model.name = "nb_glm" here, or name under [model].')
    model = configurable_model((shared["model"] | options)["name"])
    listing = (shared["inference"] | inference).get("backend", model.backends[0])
    backends = listing if isinstance(listing, list) else [listing]
    chosen = [type(choose_backend(model, backend, {})) for backend in backends]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"Its list of backends must name each once. Choose from {listed(model.backends)}.")

    keys = {
        "data": set(data_section(model).model_fields),
        "model": {"name", *model.model_fields},
        "inference": {
            "backend",
            *(key for backend in model.backends for key in BACKENDS[backend].model_fields),
        },
    }
    for section in SECTIONS:
        known[section] |= keys[section]
    if lacking := [key for key in shared["model"] if key not in keys["model"]]:
        warn(
            f"The candidate {name!r} ignores {listed(lacking)} under [model]: {model.name} has no such "
            "option."
        )
    data, defaults = (
        {k: v for k, v in shared[part].items() if k in keys[part]} for part in ("data", "model")
    )
    in_grid = {key for backend in chosen for key in backend.model_fields}
    return {
        f"{name}/{backend.name}" if isinstance(listing, list) else name: {
            "data": data,
            "model": defaults | options,
            "inference": {
                key: value for key, value in shared["inference"].items() if key in backend.model_fields
            }
            | {
                key: value
                for key, value in inference.items()
                if key in backend.model_fields or key not in in_grid
            }
            | {"backend": backend.name},
        }
        for backend in chosen
    }


def _checked(sections: dict[str, dict[str, Any]], path: Path, name: str) -> Config:
    def where(section: str) -> str:
        return f"{path}, [data]" if section == "data" else f"{path}, the {section} of [candidates.{name}]"

    config = check_config(sections, path.parent, where)
    if design := getattr(config.model, "design", None):
        with located(where("model")):
            outline(design)
    return config


def _require_names(config: Config, data: AnnData) -> None:
    design, contrast = (getattr(config.model, key, None) for key in ("design", "contrast"))
    columns = outline(design).columns() if design else []
    for name in columns:
        if name not in [*data.obs, data.obs.index.name]:
            raise unknown_column(data.obs, name)
    match contrast:
        case [str(factor), tested, reference] if factor in data.obs:
            if design and factor not in columns:
                raise unknown(f"factor in the design {design!r}", factor, dict.fromkeys(columns))
            for level in (tested, reference):
                find_level(factor, level, list(data.obs[factor].dropna().astype(str).unique()))
        case [str(factor), str(), str()] if factor != data.obs.index.name:
            raise unknown_column(data.obs, factor, "sample column in the contrast")
