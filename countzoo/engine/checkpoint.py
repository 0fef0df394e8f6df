"""The finished blocks of long `map_units` calls, kept on disk for a run that is resumed.

A resumed run starts from the beginning and makes the same calls. Each finds its blocks by its number and a
checksum of all its inputs, so a call whose inputs differ in the least finds none, and is computed.
"""

import functools
import itertools
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import jax
import numpy as np

from countzoo.engine.archives import SIGNS_OF_DAMAGE
from countzoo.engine.files import UNFINISHED, renamed_when_whole
from countzoo.engine.fingerprints import fingerprint
from countzoo.engine.layouts import layout_of, rebuilt
from countzoo.engine.runtime import swapped
from countzoo.engine.workers import Finished
from countzoo.errors import InputError, inform
from countzoo.numerics.trees import Tree

_SECONDS = 10.0
_WORTH_KEEPING = 2e7
"""Bytes per second of work. Results that come faster are cheaper to make again."""
_MOST_PENDING = 2**26
_PART = r"\d+-[0-9a-f]{24}-[0-9a-f]{32}\.npz"


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder, self.writable, self.calls = folder, True, itertools.count()
        self.seconds = float(os.environ.get("COUNTZOO_CHECKPOINT_SECONDS") or _SECONDS)


_active: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


@contextmanager
def checkpointing(folder: Path) -> Iterator[None]:
    token = _active.set(Checkpoint(folder))
    try:
        yield
    finally:
        _active.reset(token)


@contextmanager
def stage(name: str) -> Iterator["Stage"]:
    """A part of a run whose whole outcome is kept. It numbers its own calls, as a resumed run may skip it."""
    if not (checkpoint := _active.get()):
        yield Stage(None, name)
        return
    with swapped(checkpoint, calls=itertools.count()):
        yield Stage(checkpoint, name)


class Stage:
    def __init__(self, checkpoint: Checkpoint | None, name: str) -> None:
        self._checkpoint, self._started = checkpoint, time.monotonic()
        part = f"0-{fingerprint(name).digest[:24]}-{'0' * 32}.npz"
        self.path = checkpoint.folder / part if checkpoint else None
        """Where its outcome lies, if an earlier run kept it."""

    def save(self, write: Callable[[Path], None]) -> None:
        """If the stage took long enough to be worth that."""
        checkpoint, work = self._checkpoint, time.monotonic() - self._started
        if self.path and checkpoint and checkpoint.writable and work >= checkpoint.seconds / 100:
            try:
                write(self.path)
            except InputError:
                checkpoint.writable = False
                inform(f"Progress can no longer be saved in {checkpoint.folder}.")


def saved_parts(folder: Path, *, whole: bool = True) -> list[Path]:
    """Told by their names from any files of the user's."""
    pattern = _PART if whole else UNFINISHED + _PART
    return sorted(path for path in folder.glob("*.npz") if re.fullmatch(pattern, path.name))


class Journal:
    """One call's saved blocks. Outside `checkpointing` it keeps nothing."""

    def __init__(self, inputs: Tree, *, wanted: bool) -> None:
        self._checkpoint = _active.get() if wanted else None
        self._number = next(self._checkpoint.calls) if self._checkpoint else 0
        self._inputs, self._started = inputs, time.monotonic()
        self._pending: list[Finished] = []
        self._size = self._pending_size = self._flushes = 0

    def saved(self) -> Iterator[Finished]:
        if self._checkpoint and any(self._checkpoint.folder.glob(f"{self._number}-*.npz")):
            for path in sorted(self._checkpoint.folder.glob(f"{self._name}-*.npz")):
                try:
                    finished = _read(path)
                except (OSError, *SIGNS_OF_DAMAGE):
                    continue  # A damaged part is computed again.
                yield finished
        self._started = time.monotonic()

    def add(self, finished: Finished) -> None:
        if self._checkpoint and self._checkpoint.writable:
            self._pending.append(finished)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(finished))
            self._size, self._pending_size = self._size + size, self._pending_size + size
            # Turns that were not used are kept, since long blocks tend to end together.
            due = self._started + (self._flushes + 1) * self._checkpoint.seconds
            if time.monotonic() >= due or self._pending_size > _MOST_PENDING:
                self.flush()

    def flush(self) -> None:
        """Save what is pending, if the call has taken long enough to be worth that."""
        checkpoint, work = self._checkpoint, time.monotonic() - self._started
        if (
            checkpoint
            and self._pending
            and (not checkpoint.seconds or work >= max(checkpoint.seconds / 10, self._size / _WORTH_KEEPING))
        ):
            rows, results = jax.tree.map(lambda *parts: np.concatenate(parts), *self._pending)
            arrays = {"rows": rows}

            def keep(leaf: np.ndarray) -> str:
                arrays[name := str(len(arrays))] = leaf
                return name

            arrays["layout"] = np.array(json.dumps(layout_of(results, keep)))
            path = checkpoint.folder / f"{self._name}-{uuid.uuid4().hex}.npz"
            try:
                with renamed_when_whole(path) as partial, partial.open("wb") as stream:
                    np.savez(stream, allow_pickle=False, **arrays)
                self._flushes += 1
            except OSError as error:
                checkpoint.writable = False
                inform(f"Progress can no longer be saved in {checkpoint.folder}: {error.strerror}.")
        self._pending, self._pending_size = [], 0

    @functools.cached_property
    def _name(self) -> str:
        # Code counts by its name. Its source is in the run's record, which a resumed run must match.
        return f"{self._number}-{fingerprint(self._inputs).digest[:24]}"


def _read(path: Path) -> Finished:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        # NumPy reads as much as a header says, so a damaged header would get round the checksum.
        if member := arrays.zip.testzip():
            raise ValueError(member)
        return arrays["rows"], rebuilt(json.loads(str(arrays["layout"])), arrays.__getitem__)
