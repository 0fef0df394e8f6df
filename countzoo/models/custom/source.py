"""The function's source, as text for the report."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def source_of(declaration: Callable[..., None]) -> str:
    """With the functions of its own file that it calls. Empty if Python has not kept the text."""
    while isinstance(declaration, functools.partial):
        declaration = declaration.func
    functions: list[Any] = [inspect.unwrap(declaration)]
    texts = []
    for function in functions:  # The list grows on the way.
        with suppress(OSError, TypeError, ValueError):
            texts.append(textwrap.dedent(inspect.getsource(function)).rstrip())
            variables = inspect.getclosurevars(function)
            for used in {**variables.globals, **variables.nonlocals}.values():
                is_own = inspect.isfunction(used) and used.__globals__ is function.__globals__
                if is_own and used not in functions:
                    functions.append(used)
    return "\n\n\n".join([*texts[:1], *sorted(texts[1:])])
