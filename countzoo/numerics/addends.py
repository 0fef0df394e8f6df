"""The terms of a sum, read from the program that adds them up."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "reshape": (1,), "broadcast_in_dim": (1,)}


def addends(total: Callable[[], Array]) -> Array:
    """A vector whose sum is `total()`, with every sum over an axis undone that only adds to the result."""
    program = jax.make_jaxpr(total)()
    makers = {output: step for step in program.jaxpr.eqns for output in step.outvars}

    def parts(value: Any) -> list[tuple[float, Any]]:
        return [(1.0, value)] if isinstance(value, Literal) else split(value)

    @functools.cache
    def split(value: Any) -> list[tuple[float, Any]]:
        step, whole = makers.get(value), [(1.0, value)]
        if step and step.primitive.name == "reduce_sum":
            return parts(step.invars[0])
        if not step or step.primitive.name not in _SIGNS:
            return whole
        found = [
            (sign * weight * value.aval.size / max(operand.aval.size, 1), part)
            for sign, operand in zip(_SIGNS[step.primitive.name], step.invars, strict=True)
            for weight, part in parts(operand)
        ]
        return found if any(part.aval.size > value.aval.size for _, part in found) else whole

    weights, values = zip(*parts(program.jaxpr.outvars[0]), strict=True)
    unnamed = program.jaxpr.debug_info._replace(result_paths=None)
    opened = ClosedJaxpr(program.jaxpr.replace(outvars=list(values), debug_info=unnamed), program.consts)
    terms = zip(weights, jaxpr_as_fun(opened)(), strict=True)
    return jnp.concatenate([weight * jnp.ravel(term) for weight, term in terms])
