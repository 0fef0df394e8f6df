"""Who runs the chunks of a `map_units`: this process's threads, or (see `cluster`) other processes."""

import itertools
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Protocol

import jax
import numpy as np

from countzoo.engine.programs import Kernel, compile_kernel
from countzoo.engine.runtime import double_precision
from countzoo.numerics.trees import Tree

Finished = tuple[np.ndarray, Tree]
"""Some rows, and their results."""


@dataclass
class Job:
    """All that a worker needs besides the units."""

    kernel: Kernel
    shared: Tree
    reduce: Callable[[Tree], Tree] | None
    width: int
    _program: Callable[[Tree], Tree] | None = field(default=None, init=False)

    def prepare(self, units: Tree) -> None:
        self._program = self._program or compile_kernel(
            self.kernel, self._block(units, np.zeros(1, int)), self.shared
        )

    def run(self, units: Tree, rows: np.ndarray) -> list[Tree]:
        """The results for these rows, a block at a time."""
        self.prepare(units)
        with double_precision():
            return [self._run_block(units, block) for block in self.blocks(rows)]

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[first : first + self.width] for first in range(0, len(rows), self.width)]

    def __reduce__(self) -> tuple:
        return Job, (self.kernel, self.shared, self.reduce, self.width)

    def _run_block(self, units: Tree, rows: np.ndarray) -> Tree:
        assert self._program
        output = jax.tree.map(
            lambda leaf: np.asarray(leaf)[: len(rows)], self._program(self._block(units, rows))
        )
        return self.reduce(output) if self.reduce else output

    def _block(self, units: Tree, rows: np.ndarray) -> Tree:
        """A short block is filled up with repeats of its last unit."""
        filled = rows[np.minimum(np.arange(self.width), len(rows) - 1)]
        return jax.tree.map(lambda leaf: np.asarray(leaf[filled]), units)


class Workers(Protocol):
    def run(
        self, job: Job, units: Tree, rows: np.ndarray, chunk_size: int | None
    ) -> Generator[Finished, None, None]:
        """Each block of these rows, as it is finished."""


@dataclass(frozen=True)
class Threads:
    count: int

    def run(
        self, job: Job, units: Tree, rows: np.ndarray, chunk_size: int | None
    ) -> Generator[Finished, None, None]:
        job.prepare(units)
        blocks = min(4, len(rows) // (16 * self.count * job.width))
        waiting = iter(chunks(rows, job.width, chunk_size, blocks))
        pool = ThreadPoolExecutor(self.count, thread_name_prefix="countzoo")
        running: dict = {}
        try:
            while True:
                # Only a few chunks are under way, so that finished ones cannot pile up in memory.
                for chunk in itertools.islice(waiting, 3 * self.count - len(running)):
                    running[pool.submit(job.run, units, chunk)] = chunk
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield from zip(job.blocks(running.pop(future)), future.result(), strict=True)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def chunks(rows: np.ndarray, width: int, chunk_size: int | None, usual_blocks: int) -> list[np.ndarray]:
    size = width * max(1, chunk_size // width if chunk_size else usual_blocks)
    return [rows[first : first + size] for first in range(0, len(rows), size)]
