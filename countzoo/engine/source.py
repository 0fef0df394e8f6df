"""Which code this process runs. An edit leaves the version number as it was, but not the checksum."""

import functools
import hashlib
import time
import uuid
from pathlib import Path

_IMPORTED_AT = time.time()
_ROOT = Path(__file__).parents[1]


@functools.cache
def checksum() -> str:
    """Of the package's source. If that has changed under this process, one that matches no other."""
    digest = hashlib.sha256()
    for file in _files() if is_as_imported() else ():
        name, text = file.relative_to(_ROOT).as_posix(), file.read_bytes().replace(b"\r\n", b"\n")
        digest.update(b"\0".join([name.encode(), text, b""]))
    return digest.hexdigest()[:16] if is_as_imported() else f"edited-{uuid.uuid4().hex[:8]}"


def is_as_imported() -> bool:
    """A module that is imported after an edit belongs to other code than those before it."""
    try:
        return not any(_IMPORTED_AT <= file.stat().st_mtime <= time.time() for file in _files())
    except OSError:
        return False


@functools.cache
def _files() -> list[Path]:
    return sorted(_ROOT.rglob("*.py"))
