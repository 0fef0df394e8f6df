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
        stats = [file.stat() for file in _files()]
    except OSError:
        return False
    # A copy or an installer can give a new file an old time of modification, but not an old time of change.
    now = time.time()
    return not any(_IMPORTED_AT <= when <= now for each in stats for when in (each.st_mtime, each.st_ctime))


@functools.cache
def _files() -> list[Path]:
    """Without an editor's locks and backups, which cannot be imported."""
    return sorted(file for file in _ROOT.rglob("*.py") if file.stem.isidentifier())
