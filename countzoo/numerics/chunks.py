"""The chunk runner: maps a function of one unit over all units, on all cores, in bounded memory.

Units go through one compiled program in *blocks* whose width depends on the size of a unit alone. A *chunk*
is a run of blocks given to one worker. So neither the chunk size, the number of workers nor the other
units can change a unit's arithmetic, and a program is reused for any number of units.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import threadpool_limits

from countzoo.numerics.runtime import compiler_options, double_precision, usable_cores

Tree = Any
"""Nested dicts and tuples of arrays."""

_BLOCK_AXIS = "block"
_VALUES_PER_BLOCK = 2**14


@dataclass(frozen=True)
class Execution:
    """How work is spread and shown. None of it affects a result."""

    chunk_size: int | None = None
    workers: int | None = None
    progress: bool = False


_execution: ContextVar[Execution | None] = ContextVar("execution", default=None)


@contextmanager
def executing(execution: Execution) -> Iterator[None]:
    """Run every `map_units` in this context as `execution` says."""
    token = _execution.set(execution)
    try:
        # BLAS's threads spin after each product, and would take the cores from the workers.
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        _execution.reset(token)


def map_units(
    kernel: Callable[[Tree, Tree], Tree],
    units: Tree,
    shared: Tree = None,
    *,
    widest: int = 1024,
    effort: np.ndarray | None = None,
    reduce: Callable[[Tree], Tree] | None = None,
    label: str | None = None,
) -> Tree:
    """Return `kernel(unit, shared)` for every unit, stacked along a first axis.

    Args:
        kernel: A JAX function of one unit. Programs are kept by its identity, so pass no closure.
        units: Arrays whose first axis is the unit, or objects that become such a block at a time.
        shared: What all units see. Leaves that are not NumPy values are compile-time constants.
        widest: The most units in a block. A block waits for its slowest unit, so long kernels ask for few.
        effort: How long each unit is expected to take, so that like ones can share a block.
        reduce: A NumPy function applied to each block's output by the worker that made it.
        label: The text of a progress bar; without one there is no bar.
    """
    execution = _execution.get() or Execution()
    workers = execution.workers or usable_cores()
    total = count_units(units)
    width = _block_width(units, widest)
    order = np.arange(total) if effort is None else np.argsort(-effort, kind="stable")

    def block_at(start: int) -> Tree:
        # The last block is filled with repeats of the last unit.
        rows = order[np.minimum(np.arange(start, start + width), total - 1)]
        return jax.tree.map(np.asarray, take(units, rows))

    def run_block(start: int) -> Tree:
        output = jax.tree.map(lambda leaf: np.asarray(leaf)[: total - start], program(block_at(start)))
        return reduce(output) if reduce else output

    def run_chunk(starts: range) -> list[Tree]:
        with double_precision():
            return [run_block(start) for start in starts]

    starts, results = range(0, total, width), None
    with progress_bar(label, total) as advance:
        program = compile_kernel(kernel, block_at(0), shared)
        pool = ThreadPoolExecutor(workers)
        try:
            chunks = pool.map(run_chunk, _chunks(starts, execution.chunk_size, workers))
            for start, block in zip(starts, itertools.chain.from_iterable(chunks), strict=True):
                if results is None:
                    results = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), block)
                put(results, order[start : start + width], block)
                advance(min(width, total - start))
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def any_in_block(flag: jax.Array) -> jax.Array:
    """Inside a kernel: whether the flag is set for any unit of the block.

    A loop on this condition runs its body for finished units too. In return its state is updated in
    place, where a loop on the unit's own flag would copy all of it at every step.
    """
    return jax.lax.pmax(flag.astype(np.int32), _BLOCK_AXIS) > 0


def select(condition: jax.Array, when_true: Tree, when_false: Tree) -> Tree:
    """Inside a kernel: one of two trees."""
    return jax.tree.map(lambda yes, no: jax.numpy.where(condition, yes, no), when_true, when_false)


def count_units(units: Tree) -> int:
    return len(jax.tree.leaves(units)[0])


def take(units: Tree, rows: Any) -> Tree:
    """The given rows of every array."""
    return jax.tree.map(lambda leaf: leaf[rows], units)


def lazily_taken(units: Tree, rows: np.ndarray) -> Tree:
    """As `take`, but copied only a block at a time: for rows that repeat large units."""
    return jax.tree.map(lambda leaf: _Rows(leaf, rows), units)


@dataclass(frozen=True)
class _Rows:
    source: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.source.shape[1:]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> "_Rows":
        return _Rows(self.source, self.rows[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.source[self.rows])


def put(units: Tree, rows: Any, values: Tree) -> None:
    """Overwrite the given rows of every array."""
    for leaf, value in zip(jax.tree.leaves(units), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def _block_width(units: Tree, widest: int) -> int:
    """A power of two: wide enough for SIMD, narrow enough to stay in the processor's cache."""
    size = max(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(units))
    fitting = min(widest, _VALUES_PER_BLOCK // max(size, 1))
    return 1 << max(fitting.bit_length() - 1, 0)


def _chunks(starts: range, chunk_size: int | None, workers: int) -> list[range]:
    blocks = max(1, chunk_size // starts.step if chunk_size else min(4, len(starts) // (16 * workers)))
    return [starts[first : first + blocks] for first in range(0, len(starts), blocks)]


def compile_kernel(kernel: Callable[[Tree, Tree], Tree], block: Tree, shared: Tree) -> Callable[[Tree], Tree]:
    """The kernel as a function of a block. Compiled here, since NumPyro cannot be traced by two threads."""
    leaves, structure = jax.tree.flatten(shared)
    is_array = [isinstance(leaf, np.ndarray | np.generic) for leaf in leaves]
    constants = tuple(None if array else leaf for leaf, array in zip(leaves, is_array, strict=True))
    with double_precision():
        arrays = jax.device_put([leaf for leaf, array in zip(leaves, is_array, strict=True) if array])
        inputs, layout = jax.tree.flatten((arrays, block))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in inputs)
        return functools.partial(_program(kernel, structure, constants, layout, shapes), arrays)


@functools.lru_cache(maxsize=128)
def _program(
    kernel: Callable[[Tree, Tree], Tree], structure: Any, constants: tuple, layout: Any, shapes: tuple
) -> Callable[..., Tree]:
    def over_block(arrays: list[jax.Array], block: Tree) -> Tree:
        remaining = iter(arrays)
        shared = structure.unflatten([next(remaining) if leaf is None else leaf for leaf in constants])
        if count_units(block) == 1:
            # A unit on its own keeps its branches and its updates in place, which a batch turns into copies.
            return jax.vmap(lambda: kernel(take(block, 0), shared), axis_name=_BLOCK_AXIS, axis_size=1)()
        return jax.vmap(lambda unit: kernel(unit, shared), axis_name=_BLOCK_AXIS)(block)

    return jax.jit(over_block).lower(*layout.unflatten(shapes)).compile(compiler_options())


@contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the work just done. Shown only if the execution asks for progress."""
    if label is None or not (_execution.get() or Execution()).progress:
        yield lambda done: None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as bar:
        task = bar.add_task(label, total=total)
        yield functools.partial(bar.advance, task)
