"""Starting and ending the command's process, which would otherwise be most of a short run."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130


@contextmanager
def own_process() -> Iterator[None]:
    # The scientific stack makes some 10^5 lasting objects, among which there is no garbage to search for.
    gc.set_threshold(200_000)
    # A batch system asks a job to end in this way, and it should leave as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Registered first, so called last: the libraries have tidied up by then.
    atexit.register(_leave_if_done, done := threading.Event())
    try:
        yield
    except SystemExit as ending:
        # A compiled program cannot be stopped, and Python would wait for it, perhaps for hours.
        if ending.code == INTERRUPTED and any(t.name.startswith("countzoo") for t in threading.enumerate()):
            sys.stderr.flush()
            os._exit(INTERRUPTED)
        if not ending.code:
            done.set()
        raise
    finally:
        gc.freeze()


@contextmanager
def quick_imports() -> Iterator[None]:
    """For the first import of the scientific stack."""
    if "anndata" in sys.modules:
        yield
        return
    # AnnData imports these if it finds them, for kinds of array that no file gives.
    hidden = {"dask", "xarray"} - sys.modules.keys()
    gc.disable()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()


def _leave_if_done(done: threading.Event) -> None:
    """Without taking every module apart. If the output cannot be written, Python is left to say so."""
    if done.is_set():
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)
