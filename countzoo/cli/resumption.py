"""The folder in which an unfinished run keeps its progress, and whether another run may go on from it."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from countzoo.engine.checkpoint import checkpointing, saved_parts
from countzoo.engine.spill import spilling_to
from countzoo.errors import InputError, listed, writing

FOLDER, _IDENTITY = "unfinished", "started.json"


def is_started(out: Path) -> bool:
    """Whether a run was allowed to write to `out`, and has not ended. A folder of that name is no proof."""
    try:
        return bool(_parsed((out / FOLDER / _IDENTITY).read_text("utf-8", "replace")))
    except OSError:
        return False


def require_same(before: dict[str, Any], now: dict[str, Any], out: Path) -> None:
    if changed := [key for key in before | now if before.get(key) != now.get(key)]:
        raise InputError(
            f"Cannot resume the run in {out}, because these have changed, or the files that they name: "
            f"{listed(changed)}. Undo that, or start again with --overwrite in place of --resume."
        )


@contextmanager
def resumable(out: Path, identity: dict[str, Any], *, resume: bool, overwrite: bool) -> Iterator[None]:
    """Save the block's progress in `out`. That goes when the block ends well, or has refused its input."""
    folder = out / FOLDER
    new = [each for each in (out, *out.parents) if not each.exists()]
    with ExitStack() as stack:
        if (
            folder.exists()
            and not (folder / _IDENTITY).exists()
            and (folder.is_file() or any(folder.iterdir()))
        ):
            raise InputError(
                f"{folder} is in the way of this run's progress. Move it, or choose another --out."
            )
        with writing(out):
            folder.mkdir(parents=True, exist_ok=True)
            stream = stack.enter_context((folder / _IDENTITY).open("a+", encoding="utf-8", errors="replace"))
        _claim(stream, out)
        stream.seek(0)
        before = _parsed(stream.read())
        if before and resume:
            require_same(before, identity, out)
        elif saved_parts(folder) and not overwrite and not resume:
            raise InputError(
                f"{out} holds an unfinished run. Go on with --resume, or discard it with --overwrite."
            )
        else:
            with writing(out):
                _remove_parts(folder)
                stream.truncate(0)
                stream.write(json.dumps(identity))
                stream.flush()
        keep = True
        try:
            with checkpointing(folder), spilling_to(folder):
                yield
            keep = False
        except Exception:
            keep = bool(saved_parts(folder))
            raise
        finally:
            if not keep:
                # In this order, whatever a kill leaves is still known for ours.
                with suppress(OSError):
                    _remove_parts(folder)
                    if os.name != "posix":
                        stream.close()  # Windows removes no open file.
                    (folder / _IDENTITY).unlink()
                    stream.close()  # NFS keeps an open file in its folder, under another name.
                for each in (folder, *new):
                    with suppress(OSError):
                        each.rmdir()


def _remove_parts(folder: Path) -> None:
    for part in saved_parts(folder) + saved_parts(folder, whole=False):
        part.unlink()


def _parsed(text: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return None


def _claim(stream: IO[str], out: Path) -> None:
    """A lock, which ends with the process however that ends."""
    if os.name != "posix":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another run is writing to {out}. Wait for it, or choose another --out.") from None
    except OSError:
        pass  # Some network file systems have no locks.
