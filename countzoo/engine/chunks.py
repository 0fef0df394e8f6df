"""The chunk runner: maps a function of one unit over all units, on all cores, in bounded memory.

Units go through one compiled program in *blocks* whose width depends on the size of a unit alone. A *chunk*
is a run of blocks given to one worker. So neither the chunk size, the number of workers nor the other
units can change a unit's arithmetic, and a program is reused for any number of units.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import threadpool_limits

from countzoo.engine.checkpoint import Journal
from countzoo.engine.programs import BLOCK_AXIS
from countzoo.engine.runtime import double_precision, usable_cores, usual_float_errors
from countzoo.engine.spill import allocate, release
from countzoo.engine.workers import Job, Threads, Workers
from countzoo.numerics.trees import Tree

_VALUES_PER_BLOCK = 2**14


@dataclass(frozen=True)
class Execution:
    """How work is spread and shown. None of it affects a result."""

    chunk_size: int | None = None
    workers: int | None = None
    progress: bool = False
    cluster: Workers | None = None
    """In place of this process's threads."""


_execution: ContextVar[Execution | None] = ContextVar("execution", default=None)


@contextmanager
def executing(execution: Execution) -> Iterator[None]:
    """Run every `map_units` in this context as `execution` says, and all else under our own settings."""
    token = _execution.set(execution)
    try:
        # BLAS's threads spin after each product, and would take the cores from the workers.
        with threadpool_limits(1, user_api="blas"), double_precision(), usual_float_errors():
            yield
    finally:
        _execution.reset(token)


def map_units(
    kernel: Callable[[Tree, Tree], Tree],
    units: Tree,
    shared: Tree = None,
    *,
    widest: int = 1024,
    most_values: int = _VALUES_PER_BLOCK,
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
        most_values: In a block of one array. A brief kernel asks for more, to outweigh the cost of a call.
        effort: How long each unit is expected to take, so that like ones can share a block.
        reduce: A NumPy function applied to each block's output by the worker that made it.
        label: The text of a progress bar; without one there is no bar.
    """
    execution, total = _execution.get() or Execution(), count_units(units)
    job = Job(kernel, shared, reduce, _block_width(units, widest, most_values))
    order = np.arange(total) if effort is None else np.argsort(-effort, kind="stable")
    # Work that is long enough for a progress bar is long enough to be worth resuming.
    journal, results = Journal((kernel, units, shared, reduce), wanted=label is not None), _Results(total)
    with progress_bar(label, total) as advance:
        for finished in journal.saved():
            advance(results.add(*finished))
        if len(rows := order[~results.done[order]]):
            workers = execution.cluster or Threads(execution.workers or usable_cores())
            try:
                with closing(workers.run(job, units, rows, execution.chunk_size)) as blocks:
                    for finished in blocks:
                        advance(results.add(*finished))
                        journal.add(finished)
            finally:
                journal.flush()
    return results.tree


class _Results:
    def __init__(self, total: int) -> None:
        self.done, self.tree = np.zeros(total, bool), None
        self._large: list[np.ndarray] = []

    def add(self, rows: np.ndarray, values: Tree) -> int:
        if self.tree is None:
            self.tree = jax.tree.map(
                lambda leaf: allocate((len(self.done), *leaf.shape[1:]), leaf.dtype), values
            )
            self._large = [leaf for leaf in jax.tree.leaves(self.tree) if leaf.base is not None]
        put(self.tree, rows, values)
        release(self._large)
        self.done[rows] = True
        return len(rows)


def any_in_block(flag: jax.Array) -> jax.Array:
    """Inside a kernel: whether the flag is set for any unit of the block.

    A loop on this condition runs its body for finished units too. In return its state is updated in
    place, where a loop on the unit's own flag would copy all of it at every step.
    """
    return jax.lax.pmax(flag.astype(np.int32), BLOCK_AXIS) > 0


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

    def __reduce__(self) -> tuple:
        """A worker is sent only the rows that it needs."""
        needed, rows = np.unique(self.rows, return_inverse=True)
        return _Rows, (self.source[needed], rows)


def put(units: Tree, rows: Any, values: Tree) -> None:
    """Overwrite the given rows of every array."""
    for leaf, value in zip(jax.tree.leaves(units), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def _block_width(units: Tree, widest: int, most_values: int) -> int:
    """A power of two: wide enough for SIMD, narrow enough to stay in the processor's cache."""
    size = max(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(units))
    fitting = min(widest, most_values // max(size, 1))
    return 1 << max(fitting.bit_length() - 1, 0)


@contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the work just done. Shown only if the execution asks for progress."""
    wanted = label is not None and (_execution.get() or Execution()).progress
    if not (wanted and (console := Console(stderr=True)).is_interactive):
        yield lambda done: None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(str(label), total=total)
        yield functools.partial(bar.advance, task)
