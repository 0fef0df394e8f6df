"""A commented config, written from the fields of a model and its backends so that it cannot go stale."""

import textwrap
from collections import defaultdict
from typing import Any

from pydantic.fields import FieldInfo

from countzoo.cli.config import data_section
from countzoo.errors import listed
from countzoo.inference import BACKENDS
from countzoo.protocol import Backend, Model
from countzoo.results.config_text import toml_value


def config_template(model: type[Model], data: dict[str, Any], options: dict[str, Any]) -> str:
    """The keys in `data` and `options` are set, as are the required ones. The rest are commented out."""
    fields = {key: field for key, field in model.model_fields.items() if key not in model.data_options}
    paragraphs = [
        _prose(f"{model.name}: {model.__doc__}")
        + _prose("Paths start from this file's folder. To set a key, remove the # before it."),
        "[data]\n",
        *_keys(data_section(model).model_fields, data),
        f"[model]\nname = {toml_value(model.name)}\n",
        *_keys(fields, options),
        "[inference]\n",
        _prose(f"One of {listed(model.backends)}.") + f"backend = {toml_value(model.backends[0])}\n",
        *_keys(Backend.model_fields, {}),
        *_backend_keys(model),
    ]
    return "\n".join(paragraphs)


def _keys(fields: dict[str, FieldInfo], given: dict[str, Any]) -> list[str]:
    return [_prose(field.description) + _line(key, field, given.get(key)) for key, field in fields.items()]


def _backend_keys(model: type[Model]) -> list[str]:
    """A key that several backends have gets one line, since TOML allows no second."""
    owners: dict[str, dict[str, FieldInfo]] = defaultdict(dict)
    for backend in model.backends:
        for key, field in BACKENDS[backend].model_fields.items():
            if key not in Backend.model_fields:
                owners[key][backend] = field
    paragraphs = []
    for key, fields in owners.items():
        text = ""
        for backend, field in fields.items():
            default = f" (default {field.default})" if len(fields) > 1 else ""
            text += _prose(f"{backend}{default}: {field.description}")
        paragraphs.append(text + _line(key, next(iter(fields.values()))))
    return paragraphs


def _line(key: str, field: FieldInfo, given: Any = None) -> str:
    if given is not None:
        return f"{key} = {toml_value(given)}\n"
    if not field.is_required() and field.default is not None:
        return f"# {key} = {toml_value(field.get_default(call_default_factory=True))}\n"
    assert field.examples, f"{key} has no default, so its field needs examples=[...]"
    line = f"{key} = {toml_value(field.examples[0])}"
    return f"{line}\n" if field.is_required() else f"# {line}  # an example; unset by default\n"


def _prose(text: str | None) -> str:
    """Marked twice, so that uncommenting a whole block leaves the explanations as comments."""
    lines = textwrap.wrap(" ".join((text or "").split()), 97, break_on_hyphens=False)
    return "".join(f"## {line}\n" for line in lines)
