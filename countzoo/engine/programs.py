"""A kernel, which is a JAX function of one unit, as a compiled program for a block of units."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax._src.config import trace_context

from countzoo.engine.compiler import compiled
from countzoo.engine.fingerprints import fingerprint
from countzoo.engine.runtime import double_precision, plain_numpyro, usual_float_errors
from countzoo.engine.traces import traced
from countzoo.numerics.trees import Tree

Kernel = Callable[[Tree, Tree], Tree]

BLOCK_AXIS = "block"
_tracing = threading.RLock()
"""NumPyro keeps its effect handlers in one stack, so it cannot be traced by two threads."""


def compile_kernel(kernel: Kernel, block: Tree, shared: Tree) -> Callable[[Tree], Tree]:
    """For blocks shaped like this one. Leaves of `shared` that are not NumPy values become constants."""
    leaves, structure = jax.tree.flatten(shared)
    is_array = [isinstance(leaf, np.ndarray | np.generic) for leaf in leaves]
    constants = tuple(None if array else leaf for leaf, array in zip(leaves, is_array, strict=True))
    with _tracing, double_precision():
        arrays = jax.device_put([leaf for leaf, array in zip(leaves, is_array, strict=True) if array])
        inputs, layout = jax.tree.flatten((arrays, block))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in inputs)
        distinctions = fingerprint(constants), trace_context()
        return functools.partial(_program(kernel, structure, constants, layout, shapes, distinctions), arrays)


@functools.lru_cache(maxsize=128)
def _program(
    kernel: Kernel, structure: Any, constants: tuple, layout: Any, shapes: tuple, distinctions: tuple
) -> Callable[..., Tree]:
    """`distinctions` tell apart what equality does not: 1 from 1.0 and True, and JAX's settings."""

    def over_block(*inputs: jax.Array) -> Tree:
        arrays, block = layout.unflatten(inputs)
        remaining = iter(arrays)
        shared = structure.unflatten([next(remaining) if leaf is None else leaf for leaf in constants])
        if len(jax.tree.leaves(block)[0]) == 1:
            # A unit on its own keeps its branches and its updates in place, which a batch turns into copies.
            unit = jax.tree.map(lambda leaf: leaf[0], block)
            return jax.vmap(lambda: kernel(unit, shared), axis_name=BLOCK_AXIS, axis_size=1)()
        return jax.vmap(lambda unit: kernel(unit, shared), axis_name=BLOCK_AXIS)(block)

    with plain_numpyro(), usual_float_errors():
        flat, output_structure = traced(over_block, shapes, (kernel, structure, constants, layout))
        lowered = jax.jit(flat).lower(*shapes)
    program, output = compiled(lowered), output_structure()
    return lambda arrays, block: output.unflatten(program(*arrays, *jax.tree.leaves(block)))
