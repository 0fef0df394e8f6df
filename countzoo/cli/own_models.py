"""From the names in a config, or from a stored fit, to the models and functions of the imported file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from countzoo.api.fit import Fit
from countzoo.api.functions import load
from countzoo.cli.imported import ModelFile, model_file
from countzoo.errors import InputError, listed, unknown
from countzoo.models import MODELS
from countzoo.protocol import Model
from countzoo.results.split_data import SplitData

_CUSTOM = "custom"


def configurable_model(name: object) -> type[Model]:
    file = model_file()
    if file and isinstance(name, str) and name in file.models:
        if name in MODELS.names and name != _CUSTOM:
            raise InputError(f"{name!r} is both a built-in model and one in {file.path}. Rename yours.")
        return type(file.models[name])
    if name not in MODELS.names:
        hint = "For a model of your own, add --import with the Python file that defines it."
        if file:
            hint = f"A model of your own must be a cz.models.Custom that {file.path} defines."
            if isinstance(name, str) and name in file.functions:
                hint = f'For that function, write name = "custom" and declaration = "{name}".'
        raise InputError(f"{unknown('model', name, [*MODELS.names, *(file.models if file else ())])} {hint}")
    if MODELS[name].python_only and not file:
        raise InputError(
            f"The model {name!r} takes code, which comes from Python only: a config alone never runs any. "
            'Write declaration = "your_function" under [model], and run the config with --import and the '
            "Python file that defines it. See docs/custom-models.md."
        )
    return MODELS[name]


def with_code(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """A config's options for a model of the imported file: over the named object's, and with its function."""
    file = model_file()
    assert file is not None
    is_object = name in file.models and not (name == _CUSTOM and "declaration" in options)
    if "declaration" in options:
        options = options | {"declaration": _function(file, options["declaration"])}
    options = dict(file.models[name]) | options if is_object else options
    if options.get("declaration") is None:
        raise InputError(
            f'Add declaration = "NAME". The functions in {file.path} are: '
            + f"{listed(file.functions, 30) or 'none'}."
            + f" Or set name to one of its models, {listed(file.models, 30)}." * bool(file.models)
        )
    return options


def load_fit(path: Path) -> Fit:
    """A custom model gets its function again from the imported file, if that still has the same code."""
    fit, file = load(path), model_file()
    if not (file and fit.model.python_only):
        return fit
    from countzoo.models.custom.source import source_of

    stored = fit._stored
    first = next(iter(stored.fits.values())) if isinstance(stored, SplitData) else stored
    named, code = (stored.config or {}).get("model", {}), first.state.code
    functions = {name: model.declaration for name, model in file.models.items() if model.declaration}
    functions |= file.functions
    if (name := named.get("declaration", named.get("name"))) in functions:
        functions = {name: functions[name]}
    # A fit without the text of its function can be told by name alone.
    found = {each for each in functions.values() if not code or source_of(each) == code}
    if len(found) != 1:
        raise InputError(
            f"{file.path} has {'more than one' if found else 'no'} function that may be the one with which "
            f"{path} was fitted. Import a file with that function as it was then, which its report shows."
        )
    return load(path, declaration=found.pop())


def _function(file: ModelFile, name: object) -> Callable[..., None]:
    if not isinstance(name, str) or name not in file.functions:
        raise unknown(f"function that {file.path} defines", name, file.functions)
    return file.functions[name]
