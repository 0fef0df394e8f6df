"""Writing files so that a reader finds the old one or the new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from countzoo.errors import InputError, writing

UNFINISHED = r"\.[0-9a-f]{8}\."
"""What stands before a file's name until it is whole, as a regular expression. A kill leaves such files."""


@contextmanager
def renamed_when_whole(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block ends well."""
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        with suppress(OSError):  # It has gone, or the file system has turned read-only.
            partial.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """The same for a file that the user named: it outlasts a power cut, and faults are explained."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    check_free(path, overwrite=overwrite)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with renamed_when_whole(path) as partial:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            check_free(path, overwrite=overwrite)  # Another run may have finished meanwhile.


def check_free(path: Path, *, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
