"""Arrays too large to keep in memory, such as every gene's draws, as maps of files without a name."""

import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from countzoo.errors import InputError

LARGE = 2**26
"""Bytes from which an array goes to disk."""
_PIECE = 2**22

_folder: ContextVar[Path | None] = ContextVar("spill_folder", default=None)


@contextmanager
def spilling_to(folder: Path) -> Iterator[None]:
    """In place of the system's temporary folder, which may be small, or itself in memory."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def scratch_folder() -> Path:
    return _folder.get() or Path(tempfile.gettempdir())


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # Without room reserved, a full disk would kill the process at some later write.
    if size < LARGE or not hasattr(os, "posix_fallocate"):
        return np.empty(shape, dtype)
    folder = scratch_folder()
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            os.posix_fallocate(file.fileno(), 0, size)
            return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))
    except OSError as error:
        raise InputError(
            f"Cannot keep {size / 2**20:,.0f} MB of intermediate results in {folder}: {error.strerror}. "
            "Free some space, or choose another folder with --out or, from Python, TMPDIR."
        ) from None


def release(tree: Any) -> None:
    """Hand the pages of every mapped array back to the system. Their contents stay on disk."""
    for leaf in jax.tree.leaves(tree):
        while isinstance(leaf, np.ndarray):
            leaf = leaf.base
        if isinstance(leaf, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            leaf.madvise(mmap.MADV_DONTNEED)


def pieces(tree: Any) -> Iterator[Any]:
    """A few MB of rows of every array at a time."""
    leaves = jax.tree.leaves(tree)
    step = max(1, _PIECE // max(sum(leaf[:1].nbytes for leaf in leaves), 1))
    for first in range(0, max(len(leaves[0]), 1), step):
        yield jax.tree.map(lambda leaf, first=first: leaf[first : first + step], tree)
        release(tree)


def by_pieces(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)` in bounded memory, for a function that treats each row on its own."""
    return _joined([function(piece) for piece in pieces(tree)])


def _joined(parts: list[Any]) -> Any:
    """Unlike JAX's own, it keeps the order of a dict, which may be that of a table's columns."""
    if isinstance(parts[0], dict):
        return {key: _joined([part[key] for part in parts]) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_joined(list(each)) for each in zip(*parts, strict=True))
    return np.concatenate(parts)
