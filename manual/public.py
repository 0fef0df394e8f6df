"""What countzoo makes public, read from its code. The reference pages and the tests' snapshot share it."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import pandas as pd
import typer
from pydantic.fields import FieldInfo

import countzoo as cz
from countzoo.api.findings import Calibration, Comparison, Diagnosis
from countzoo.cli import app
from countzoo.cli.config import Data
from countzoo.cli.study.definition import Calibrate, Compare
from countzoo.models import MODELS
from countzoo.protocol import Model, Simulation
from countzoo.results.config_text import toml_value
from countzoo.settings import Settings

FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(cz, name) for name in ("read", "fit", "load", "compare", "calibrate")
}
RETURNED = (cz.Fit, Diagnosis, Comparison, Calibration, Simulation)
"""Classes whose objects users are given. They do not construct them."""
MODEL_METHODS = {"simulate": Model.simulate}
SECTIONS: dict[str, type[Settings]] = {"data": Data, "compare": Compare, "calibrate": Calibrate}
STATUSES = {name: each.meaning for model in MODELS.names for name, each in MODELS[model].statuses.items()}
COMMAND_LINE: Any = typer.main.get_command(app)

_WORDS = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "text",
    Path: "path",
    pd.DataFrame: "DataFrame",
    list: "list",
    tuple: "list",
    dict: "mapping",
    Callable: "function",
}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


class Key(NamedTuple):
    """An option of a model, a backend or a section."""

    name: str
    takes: list[str]
    required: bool
    default: str | None
    """As TOML; None if it is required or unset."""
    meaning: str


def keys(settings: type[Settings]) -> list[Key]:
    return [_key(name, field) for name, field in settings.model_fields.items()]


def attributes(kind: type) -> list[str]:
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    names = [field.name for field in dataclasses.fields(kind)] + [name for name, _ in properties]
    return [name for name in names if not name.startswith("_")]


def methods(kind: type) -> dict[str, Callable[..., Any]]:
    """In the order of the source."""
    members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
    return {name: each for name, each in members.items() if inspect.isfunction(each) and name[0] != "_"}


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [each for each in inspect.signature(function).parameters.values() if each.name != "self"]


def flag(parameter: Any) -> str:
    """A command's argument or option as it is typed: CONFIG.toml, --out DIR, --resume."""
    options = [name for name in parameter.opts if name.startswith("-")]
    return " ".join([*options, *([parameter.metavar] if parameter.metavar else [])])


def _key(name: str, field: FieldInfo) -> Key:
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    return Key(
        name,
        _values(field.annotation, field.metadata),
        field.is_required(),
        None if default is None else toml_value(default),
        " ".join((field.description or "").split()),
    )


def _values(annotation: Any, constraints: Iterable[Any] = ()) -> list[str]:
    """Each kind of value that a type admits, in a config's words. None is left out, as TOML has none."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        added = [each for extra in arguments[1:] for each in getattr(extra, "metadata", [extra])]
        return _values(arguments[0], [*constraints, *added])
    if origin in (Union, UnionType):
        return list(dict.fromkeys(value for member in arguments for value in _values(member, constraints)))
    if origin is Literal:
        return [toml_value(value) for value in arguments]
    if annotation in (NoneType, Any):
        return []
    word = _WORDS[origin or annotation]
    if word == "list" and (items := _values(arguments[0])):
        count = f"{len(arguments)} " if origin is tuple and ... not in arguments else ""
        plurals = (re.sub(r"^(integer|number|path)", r"\1s", item) for item in items)
        return [f"list of {count}{' or '.join(plurals)}"]
    bounds = [
        f"{sign} {getattr(constraint, name):g}"
        for name, sign in _BOUNDS.items()
        for constraint in constraints
        if annotation in (int, float) and getattr(constraint, name, None) is not None
    ]
    return [f"{word} {' and '.join(bounds)}".strip()]
