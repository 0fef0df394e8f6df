"""Chunks as tasks on a Dask cluster. Dask gives the tasks of a worker that dies to another."""

import asyncio
import itertools
import logging
import os
import signal
import uuid
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from countzoo._version import __version__
from countzoo.engine import source
from countzoo.engine.runtime import usable_cores, version_of
from countzoo.engine.workers import Finished, Job, chunks
from countzoo.errors import InputError, inform
from countzoo.numerics.trees import Tree

LOCAL = "local"
_CONNECT_SECONDS = 20
_PATIENCE_SECONDS = 30
_MOST_BLOCKS = 16


@contextmanager
def connected(address: str, workers: int | None) -> Iterator["Cluster"]:
    """To a scheduler's address, or to `workers` processes that are started on this machine."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            'A cluster needs Dask. To install it, in a clone of countzoo: pip install ".[distributed]".'
        ) from None
    with ExitStack() as stack:
        # Its advice is to scatter what tasks share, which we avoid on purpose.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        log = logging.getLogger("distributed.client")
        log.addFilter(_is_news)
        stack.callback(log.removeFilter, _is_news)
        target: Any = address
        if address == LOCAL:
            stack.enter_context(_environment_kept())
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers or usable_cores(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(
                distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address!r}: {error}. Give the address that the "
                f'scheduler printed, such as "tcp://10.0.0.5:8786", or as "{LOCAL}".'
            ) from None
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            inform(f"The cluster at {address!r} has no workers yet. The run waits for them.")
        if address == LOCAL:
            client.run(_ignore_ctrl_c)
        yield Cluster(client)


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask gives local workers OMP_NUM_THREADS=1 and its kin by setting them here, and leaves them set."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


def _ignore_ctrl_c() -> None:
    """A terminal sends it to the workers too, and each would print a traceback. The client stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _is_news(record: logging.LogRecord) -> bool:
    """A client that is closed while it tries to reconnect logs a long traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


@dataclass(frozen=True)
class Cluster:
    client: Any

    def run(
        self, job: Job, units: Tree, rows: np.ndarray, chunk_size: int | None
    ) -> Generator[Finished, None, None]:
        import distributed

        threads = max(sum(self.client.nthreads().values()), 1)
        blocks = min(_MOST_BLOCKS, len(rows) // (4 * threads * job.width))
        waiting = iter(chunks(rows, job.width, chunk_size, blocks))
        # A task's result can be made again if its worker dies; scattered data would be lost.
        common = self.client.submit(_Parcel(job), _versions(), key=f"countzoo-job-{uuid.uuid4().hex}")
        running, finished = {}, distributed.as_completed(loop=self.client.loop)

        def submit(count: int) -> None:
            for chunk in itertools.islice(waiting, max(count, 0)):
                own = _Parcel(jax.tree.map(lambda leaf, chunk=chunk: leaf[chunk], units))
                future = self.client.submit(own.run, common, key=f"countzoo-chunk-{uuid.uuid4().hex}")
                running[future] = chunk
                finished.add(future)

        try:
            submit(3 * threads)
            for future in finished:
                yield from zip(job.blocks(running.pop(future)), future.result(), strict=True)
                # Workers may have joined, as they do when a batch system starts them.
                submit(3 * max(sum(self.client.nthreads().values()), 1) - len(running))
        except distributed.KilledWorker:
            raise RuntimeError(
                "One chunk killed several workers in turn. Give them more memory, or lower chunk_size."
            ) from None
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise ConnectionError(
                "The Dask scheduler has gone, or has cancelled the work. Once it runs again, `countzoo run` "
                "can go on with --resume."
            ) from error
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))


class _Parcel:
    """Contents that Dask carries whole. It would search plain arguments for tasks, and rebuild them."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __call__(self, wanted: dict[str, str]) -> tuple[Any, dict[str, str]]:
        return self.contents, wanted

    def run(self, common: tuple[Job, dict[str, str]]) -> list[Tree]:
        job, wanted = common
        if (found := _versions()) != wanted:
            raise InputError(
                f"A worker has the versions {found}, and this process {wanted}. Install the same."
            )
        with threadpool_limits(1, user_api="blas"):
            return job.run(self.contents, np.arange(len(jax.tree.leaves(self.contents)[0])))


def _versions() -> dict[str, str]:
    return {
        "countzoo": __version__,
        "countzoo_source": source.checksum(),
        "jax": jax.__version__,
        "numpyro": version_of("numpyro"),
    }
