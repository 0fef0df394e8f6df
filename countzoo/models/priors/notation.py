"""Distributions as text, such as "StudentT(3, 0, 1)". Reading it calls NumPyro's constructors and no more."""

import ast
import difflib
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution, transforms
from numpyro.distributions.constraints import Constraint

from countzoo.errors import InputError
from countzoo.models.priors.horseshoe import Horseshoe

_FACTORIES = ("Categorical", "Mixture", "TruncatedCauchy", "TruncatedDistribution", "TruncatedNormal")
_CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    name: value
    for name, value in (vars(distributions) | vars(transforms) | {"Horseshoe": Horseshoe}).items()
    if name in _FACTORIES
    or (inspect.isclass(value) and issubclass(value, Distribution | transforms.Transform))
}
_ATTRIBUTES = {"base_distribution": "base_dist"}
"""Where an argument is kept under another name."""


def parsed(text: str) -> Any:
    """Arguments may be numbers, other distributions, transforms, and lists of these."""
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        tree = None
    if not isinstance(tree, ast.Call):
        raise InputError("it is not a distribution with its numbers in brackets")
    return _value(tree)


def written(value: Any) -> str:
    """Raises ValueError for what has no such text. Constraints are left out, so check what it reads as."""
    if isinstance(value, Distribution | transforms.Transform):
        kind = type(value)
        if _CONSTRUCTORS.get(kind.__name__) is not kind:
            raise ValueError(kind)
        arguments = {name: getattr(value, _ATTRIBUTES.get(name, name), None) for name in _parameters(kind)}
        texts = [
            f"{name}={written(each)}"
            for name, each in arguments.items()
            if not isinstance(each, Constraint | None)
        ]
        return f"{type(value).__name__}({', '.join(texts)})"
    if isinstance(value, list | tuple) or np.ndim(value):
        return f"[{', '.join(map(written, value))}]"
    # The shortest digits in its own precision, so that a float32 0.1 is 0.1 again.
    return repr(float(str(np.asarray(value)[()]))).removesuffix(".0")


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool) and number < 1e300:
            return float(number)
        case ast.Name("inf"):
            return math.inf
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant() | ast.Name() as number):
            return -_value(number) if isinstance(sign, ast.USub) else _value(number)
        case ast.List(items):
            values = [_value(item) for item in items]
            return jnp.array(values) if all(isinstance(each, float) for each in values) else values
        case ast.Call(ast.Name(name), arguments, keywords):
            return _made(name, list(map(_value, arguments)), {k.arg: _value(k.value) for k in keywords})
    raise InputError(f"{ast.unparse(node)} is neither a plain number nor a distribution by its bare name")


def _made(name: str, arguments: list, keywords: dict) -> Any:
    if name not in _CONSTRUCTORS:
        nearest = difflib.get_close_matches(name.title(), _CONSTRUCTORS, n=1)
        raise InputError(f"NumPyro has no {name}" + (f" (did you mean {nearest[0]}?)" if nearest else ""))
    constructor = _CONSTRUCTORS[name]
    usage = f"{name} takes ({', '.join(_parameters(constructor))})"
    if keywords.keys() - _parameters(constructor):
        raise InputError(usage)
    try:
        return constructor(*arguments, **keywords)
    except Exception as error:  # NumPyro refuses arguments with errors of many kinds.
        raise InputError(f"{usage}, and NumPyro says: {str(error).rstrip('.')}") from None


def _parameters(constructor: Any) -> list[str]:
    function = constructor.__init__ if inspect.isclass(constructor) else constructor
    return [
        name
        for name, each in inspect.signature(function).parameters.items()
        if name not in ("self", "validate_args") and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
