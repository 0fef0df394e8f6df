"""The folder in which traced and compiled programs outlast the process.

They are code that will be run, so nothing is loaded that anyone but the user could have written. A cache
that cannot be used costs only time.
"""

import functools
import hashlib
import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs

from countzoo.engine.files import UNFINISHED, renamed_when_whole
from countzoo.errors import CountzooWarning

MOST_BYTES = 10**9
_OURS = re.compile(rf"({UNFINISHED})?[0-9a-f]{{64}}\.(trace|program)")
_OF_FIRST_RELEASE = re.compile(r".+-[0-9a-f]{64}-cache")
"""Named as JAX names them, so in a folder that the user chose they may be the user's."""


def place() -> Path:
    return Path(os.environ.get("COUNTZOO_CACHE_DIR") or _usual_place()).absolute()


def usable_folder() -> Path | None:
    try:
        folder = place()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # There is no home, or none to write to.
        return None
    if risk := why_unsafe(folder):
        _warn_once(risk)
    return None if risk else folder


def why_unsafe(folder: Path) -> str:
    if not folder.exists() or _is_private(folder.stat()):
        return ""
    return (
        f"Other users can write to {folder}, so it is not used as a cache: the programs in it would be run. "
        "Every run compiles anew until you make the folder yours alone (chmod go-w), or set "
        "COUNTZOO_CACHE_DIR to one that is."
    )


def read(path: Path) -> bytes | None:
    """None if the file is missing, damaged or not to be trusted."""
    try:
        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            checksum, _, content = stream.read().partition(b"\n")
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # Many file systems keep no time of access.
    return content if checksum == _checksum(content) else None


def write(path: Path, content: bytes) -> None:
    with suppress(OSError):
        with renamed_when_whole(path) as partial:
            partial.touch(mode=0o600)
            partial.write_bytes(_checksum(content) + b"\n" + content)
        _trim(path.parent)


def sizes(folder: Path) -> dict[Path, int]:
    """Of our own files, the least recently used first."""
    patterns = [_OURS]
    with suppress(RuntimeError):
        patterns += [_OF_FIRST_RELEASE] * (folder == _usual_place())
    found = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if any(pattern.fullmatch(path.name) for pattern in patterns):
            with suppress(FileNotFoundError):  # Another process has removed it.
                found[path] = path.lstat()
    files = (path for path in found if stat.S_ISREG(found[path].st_mode))
    return {path: found[path].st_size for path in sorted(files, key=lambda path: found[path].st_mtime)}


def _trim(folder: Path) -> None:
    files = sizes(folder)
    excess = sum(files.values()) - MOST_BYTES
    for path, size in files.items():
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= size


def _usual_place() -> Path:
    folder = platformdirs.user_cache_path("countzoo", appauthor=False)
    if not folder.is_absolute():
        raise RuntimeError("There is no home folder for the cache. Set COUNTZOO_CACHE_DIR.")
    return folder


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user and the administrator can write to it. Windows's modes do not tell."""
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (status.st_uid in (os.geteuid(), 0) and not shared)


@functools.cache
def _warn_once(message: str) -> None:
    # It says nothing of the results, so it is not kept with the fit.
    warnings.warn(message, CountzooWarning, stacklevel=2)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
