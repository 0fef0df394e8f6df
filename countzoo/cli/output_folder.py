"""A command's files arrive in their folder together or not at all, beside whatever else is there."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from countzoo.errors import InputError, listed, writing

_TRIAL_BYTES = 2**16


class OutputFolder:
    def __init__(self, path: Path, names: Iterable[str], *, overwrite: bool) -> None:
        """Refuse now, before any work is done, if the files `names` could not be written there."""
        self._path, self._overwrite = path, overwrite
        self._check(list(names))

    @contextmanager
    def staging(self, stale: Iterable[str] = (), *, locked: bool = False) -> Iterator[Path]:
        """Yield an empty folder. If the block ends well its files move in, and the `stale` ones go.

        A caller that has `locked` the folder also clears away what a killed one was writing.
        """
        prefix = ".countzoo-run-" if locked else ".countzoo-"
        with writing(self._path):
            self._path.mkdir(parents=True, exist_ok=True)
        for abandoned in self._path.glob(f"{prefix}*") if locked else ():
            shutil.rmtree(abandoned, ignore_errors=True)
        with writing(self._path), tempfile.TemporaryDirectory(prefix=prefix, dir=self._path) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            yield new
            names = sorted(file.relative_to(new).as_posix() for file in new.rglob("*") if file.is_file())
            for name in names:
                with (new / name).open("rb+") as written:
                    os.fsync(written.fileno())
            self._check(names)  # Another run may have finished in the meantime.

            with ExitStack() as undo:
                for name in {*names, *stale}:
                    if (self._path / name).is_file():
                        _move(self._path / name, old / name, undo)
                for name in names:
                    _move(new / name, self._path / name, undo)
                undo.pop_all()

    def _check(self, names: list[str]) -> None:
        for folder in {(self._path / name).parent for name in names}:
            _require_writable(folder)
        taken = [name for name in names if (self._path / name).exists()]
        for name in taken:
            if (self._path / name).is_dir():
                raise InputError(f"Cannot write {self._path / name}: it is a folder. Choose another --out.")
        if taken and not self._overwrite:
            raise InputError(
                f"The folder {self._path.absolute()} already has {listed(taken)}. "
                "Choose another --out, or add --overwrite."
            )


def _require_writable(folder: Path) -> None:
    """By trying, since permissions do not show a full, read-only or network file system."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    try:
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(os.urandom(_TRIAL_BYTES))
            trial.flush()
    except OSError as error:
        raise InputError(f"Cannot write to {nearest}: {error.strerror}. Choose another --out.") from None


def _move(source: Path, target: Path, undo: ExitStack) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    # Registered first, since a Ctrl-C during the move is raised as soon as that is done.
    undo.callback(lambda: os.path.lexists(source) or target.replace(source))
    source.replace(target)
