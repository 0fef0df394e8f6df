"""The generated parts of the manual, as Markdown. A page asks for one with <!-- generated: NAME -->."""

import html
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from docstring_parser import DocstringStyle, parse

import countzoo as cz
from countzoo.inference import BACKENDS
from countzoo.models import MODELS
from countzoo.protocol import Backend
from manual import public


def models_by_backend(config_page: str = "reference/config.md") -> Iterator[str]:
    rows = []
    for model in (MODELS[name] for name in MODELS.names):
        marks = dict.fromkeys(model.backends, "yes") | {model.backends[0]: "**default**"}
        link = f"[`{model.name}`]({config_page}#{model.name})"
        rows.append([link, *(marks.get(name, "") for name in BACKENDS.names)])
    yield _table(["Model", *(f"`{name}`" for name in BACKENDS.names)], rows)


def statuses() -> Iterator[str]:
    rows = (
        [f"`{name}`", _text(meaning[0].upper() + meaning[1:])] for name, meaning in public.STATUSES.items()
    )
    yield _table(["Status", "Meaning"], rows)


def config() -> Iterator[str]:
    yield from models_by_backend(config_page="")
    yield from ("## `[data]`", _keys(public.keys(public.SECTIONS["data"])))
    yield from ("## `[model]`", "`name` is required, and chooses one of the following.")
    for model in (MODELS[name] for name in MODELS.names):
        yield from (f"### `{model.name}`", _text(inspect.getdoc(model)), _keys(public.keys(model)))
        if model.data_options:
            yield f"In a config these go under `[data]`, as paths: {_names(model.data_options)}."
        if model.summary_options:
            yield f"`fit.results()` can change these without a refit: {_names(model.summary_options)}."
    yield from ("## `[inference]`", "`backend` chooses one of the following. All of them take:")
    yield _keys(public.keys(Backend))
    for backend in (BACKENDS[name] for name in BACKENDS.names):
        own = [key for key in public.keys(backend) if key.name not in Backend.model_fields]
        yield from (f"### `{backend.name}`", _text(inspect.getdoc(backend)), _keys(own))
    for name in ("compare", "calibrate"):
        yield from (f"## `[{name}]`", "Of a [study](../comparing.md#the-study-file).")
        yield _keys(public.keys(public.SECTIONS[name]))


def commands() -> Iterator[str]:
    for name, command in public.COMMAND_LINE.commands.items():
        usage = [public.flag(each) if each.required else f"[{public.flag(each)}]" for each in command.params]
        line = textwrap.fill(" ".join(["countzoo", name, *usage]), 110, break_on_hyphens=False)
        yield from (f"## `countzoo {name}`", _text(command.help), _code(line))
        if rows := [[f"`{public.flag(each)}`", _help(each)] for each in command.params]:
            yield _table(["Argument", "Meaning"], rows)


def api() -> Iterator[str]:
    yield "## Functions"
    for name, function in public.FUNCTIONS.items():
        yield from _function(f"cz.{name}", function)
    yield from ("## Models", "Each takes its options as keywords, and has them as read-only attributes.")
    links = (
        [f"`cz.models.{model.__name__}`", f"[`{model.name}`](config.md#{model.name})", _summary(model)]
        for model in (MODELS[name] for name in MODELS.names)
    )
    yield _table(["Class", "`name` and options", "For"], links)
    for name, function in public.MODEL_METHODS.items():
        yield from _function(f"Model.{name}", function)
    for kind in public.RETURNED:
        yield from (f"## `{kind.__name__}`", *_docstring(kind, "Attribute"))
        for name, method in public.methods(kind).items():
            yield from _function(f"{kind.__name__}.{name}", method)
    yield from ("## For custom models", *_function("cz.NegativeBinomial", cz.NegativeBinomial))
    yield "## Errors and warnings"
    errors = (cz.InputError, cz.CountzooWarning)
    rows = ([f"`cz.{each.__name__}`", f"`{each.__mro__[1].__name__}`", _summary(each)] for each in errors)
    yield _table(["Class", "Is a", "Meaning"], rows)


PARTS: dict[str, Callable[[], Iterator[str]]] = {
    part.__name__: part for part in (models_by_backend, statuses, config, commands, api)
}


def _function(name: str, function: Callable[..., Any]) -> Iterator[str]:
    bare = [each.replace(annotation=inspect.Parameter.empty) for each in public.parameters(function)]
    returned = inspect.signature(function).return_annotation
    if not isinstance(returned, str):
        returned = re.sub(r"(\w+\.)+", "", inspect.formatannotation(returned))
    arrow = "" if returned == "None" else f" -> {returned}"
    yield from (f"### `{name}`", _code(f"{name}{inspect.Signature(bare)}{arrow}", "python"))
    yield from _docstring(function, "Argument")


def _docstring(owner: Any, heading: str) -> Iterator[str]:
    parts = parse(inspect.getdoc(owner) or "", DocstringStyle.GOOGLE)
    yield from (_text(each) for each in (parts.short_description, parts.long_description) if each)
    if rows := [[f"`{each.arg_name}`", _text(each.description)] for each in parts.params]:
        yield _table([heading, "Meaning"], rows)
    if parts.returns:
        yield f"**Returns:** {_text(parts.returns.description)}"


def _keys(keys: Iterable[public.Key]) -> str:
    def row(key: public.Key) -> list[str]:
        takes = " or ".join(f"`{value}`" if value[0] == '"' else html.escape(value) for value in key.takes)
        default = "required" if key.required else "unset" if key.default is None else f"`{key.default}`"
        return [f"`{key.name}`", takes, default, _text(key.meaning)]

    return _table(["Key", "Type", "Default", "Meaning"], map(row, keys))


def _help(parameter: Any) -> str:
    has_default = parameter.metavar and parameter.default is not None
    return _text(parameter.help) + (f" Default: `{parameter.default}`." if has_default else "")


def _summary(kind: type) -> str:
    return _text((inspect.getdoc(kind) or "").partition("\n\n")[0])


def _text(prose: str | None) -> str:
    """On one line. Outside backticks a docstring is plain text, in which * and | are only characters."""

    def escaped(match: re.Match[str]) -> str:
        return match["code"] or (f"\\{match[0]}" if match[0] in "*|[" else html.escape(match[0]))

    return re.sub(r"(?P<code>`[^`]*`)|[*|\[<&]", escaped, " ".join((prose or "").split()))


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _code(text: str, language: str = "text") -> str:
    return f"```{language}\n{text}\n```"


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))
