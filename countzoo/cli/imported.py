"""`--import`: the one way in which the command line runs a user's code, and what a config may name in it."""

from __future__ import annotations

import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from countzoo.errors import InputError, reading

if TYPE_CHECKING:
    from countzoo.models import Custom

_MODULE = "_imported_by_countzoo"


@dataclass(frozen=True)
class ModelFile:
    path: Path
    sources: tuple[Path, ...]
    """The file, and the modules in its folder that it imports."""
    functions: dict[str, Callable[..., None]]
    models: dict[str, Custom]
    """Like the functions, only those that the file itself defines."""


_current: ContextVar[ModelFile | None] = ContextVar("model_file", default=None)


def model_file() -> ModelFile | None:
    return _current.get()


@contextmanager
def importing(path: Path | None) -> Iterator[None]:
    """Within it, configs can name the file's models, and a fault in its code is reported by its line."""
    if path is None:
        yield
        return
    if not path.is_file():
        raise InputError(f"--import takes a Python file, and {path} is not a file. Check the path.")
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # Last, so that no file there can stand in for a library.
    token = _current.set(None)
    try:
        _current.set(_run(path))
        yield
    except (Exception, SystemExit) as error:
        if fault := _fault_in(path, error):
            raise InputError(fault) from None
        raise
    finally:
        _current.reset(token)
        sys.path.remove(folder)


def _run(path: Path) -> ModelFile:
    from countzoo.models import Custom

    with reading(path):
        text = path.read_bytes()
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    try:
        exec(compile(text, module.__file__, "exec", dont_inherit=True), vars(module))
    finally:
        # Without a module to find them in, its functions are sent whole to a cluster's workers.
        del sys.modules[_MODULE]
    names = vars(module)
    others = {name: vars(each) for name, each in sys.modules.copy().items() if type(each) is ModuleType}
    foreign = {id(value) for each in others.values() for value in each.copy().values()}
    return ModelFile(
        path,
        (path, *_modules_beside(path, others)),
        {name: each for name, each in names.items() if getattr(_inner(each), "__globals__", None) is names},
        {name: each for name, each in names.items() if isinstance(each, Custom) and id(each) not in foreign},
    )


def _inner(value: Any) -> Any:
    """The function within decorators, partials and NumPyro's handlers."""
    from numpyro.primitives import Messenger

    if isinstance(value, functools.partial):
        return _inner(value.func)
    if isinstance(value, Messenger):
        return _inner(value.fn)
    return inspect.unwrap(value) if callable(value) else None


def _modules_beside(path: Path, modules: dict[str, dict[str, Any]]) -> Iterator[Path]:
    folder = path.resolve().parent
    for name, variables in sorted(modules.items()):
        file, package = Path(variables.get("__file__") or ""), name.partition(".")[0]
        if package != "countzoo" and (file == folder / f"{package}.py" or folder / package in file.parents):
            yield file


def _fault_in(path: Path, error: BaseException) -> str:
    """Empty unless the error arose in the file's code."""
    name = str(path.resolve())
    lines = [
        line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == name
    ]
    reason = str(error).strip().partition("\n")[0]
    if isinstance(error, SyntaxError) and (error.filename == name or not lines):
        lines, reason = [error.lineno or 1], error.msg
    if not lines:
        return ""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX" not in note]
    return "\n".join([f"{path}, line {lines[-1]}: {kind}{reason}", *notes])
