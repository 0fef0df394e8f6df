"""Fitting and loading: where models, backends and results are joined."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from countzoo.data.identity import data_checksums
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.engine.chunks import Execution, executing
from countzoo.engine.cluster import connected
from countzoo.errors import InputError, listed, recorded_warnings, unknown, warn
from countzoo.inference import BACKENDS
from countzoo.models import MODELS
from countzoo.protocol import FILTERED, OK, STATUSES, Backend, Model, Posterior
from countzoo.results import storage
from countzoo.results.fit import Fit
from countzoo.results.versions import versions

FIT_FILE = "fit.countzoo"


def fit(
    model: Model, data: AnnData, backend: str | None = None, *, progress: bool = True, **options: Any
) -> Fit:
    """Fit a model to counts.

    Args:
        model: One of `countzoo.models`, with its options.
        data: Samples x features, as `countzoo.read` returns.
        backend: How to fit it; by default the model's first.
        progress: Whether to show progress bars on a terminal.
        **options: The backend's: `seed`, `num_samples`, ...
    """
    if not isinstance(model, Model) or not isinstance(data, AnnData):
        raise InputError(
            f"fit takes a model and an AnnData, and was given {type(model).__name__} and "
            f"{type(data).__name__}. "
            "Write cz.fit(cz.models.NBGLM(design=...), cz.read(counts, samples=...))."
        )
    method = choose_backend(model, backend, options)
    timings: dict[str, float] = {}

    def timed(stage: str, run: Callable[[], Any]) -> Any:
        started = time.perf_counter()
        outcome = run()
        timings[stage] = round(time.perf_counter() - started, 3)
        return outcome

    with recorded_warnings() as warnings, _executing(method, progress):
        if LENGTH_LAYER in data.layers and not model.uses_lengths:
            warn(
                f"The model {model.name} ignores the genes' effective lengths, so a switch between isoforms "
                "of different lengths can pass for a change in expression."
            )
        state = timed("prepare", lambda: model.prepare(data, bayesian=method.bayesian))
        posterior = timed("fit", lambda: method.fit(model.problem(state)))
        results = timed("summarise", lambda: model.summarise(state, posterior))
        _warn_of_statuses(results)
    origin = versions(*method.packages), data_checksums(data, model.stored_options().values())
    return Fit(model, method, list(warnings), timings, state, posterior, results, *origin)


def load(path: str | PathLike[str], *, declaration: Callable[..., None] | None = None) -> Fit:
    """Open a stored fit: the file that `Fit.save` wrote, or the folder that `countzoo run` wrote.

    A stored fit holds no code. To take draws from a custom model's `laplace` fit, give its `declaration`.
    """
    path = Path(path) / FIT_FILE if Path(path).is_dir() else Path(path)

    def as_fit(stored: dict[str, Any]) -> Fit:
        code = {"declaration": declaration} if declaration else {}
        model = MODELS[stored["model"].pop("name")](**stored["model"], **code)
        backend = BACKENDS[stored["backend"].pop("name")](**stored["backend"])
        state = storage.rebuild(model.state_type, stored["state"])
        posterior = storage.rebuild(Posterior, stored["posterior"])
        results = stored["results"].reset_index(drop=True)
        origin = stored["versions"], stored["checksums"], stored["config"]
        return Fit(model, backend, stored["warnings"], stored["timings"], state, posterior, results, *origin)

    return storage.read(path, as_fit)


def choose_backend(model: Model | type[Model], name: str | None, options: dict[str, Any]) -> Backend:
    name = model.backends[0] if name is None else name
    if name in BACKENDS.names and name not in model.backends:
        raise InputError(f"{name!r} cannot fit {model.name}. Its backends are {listed(model.backends)}.")
    if name not in model.backends:
        raise unknown(f"backend for {model.name}", name, model.backends)
    backend = BACKENDS[name](**options)
    if missing := [package for package in backend.packages if not any(metadata.distributions(name=package))]:
        raise InputError(
            f"The backend {name!r} needs {listed(missing)}. Install its extra: in a clone of countzoo, run "
            f'pip install ".[{name}]". See docs/backends.md for the size of the download.'
        )
    return backend


@contextmanager
def _executing(backend: Backend, progress: bool) -> Iterator[None]:
    with ExitStack() as stack:
        cluster = (
            stack.enter_context(connected(backend.cluster, backend.workers)) if backend.cluster else None
        )
        with executing(Execution(backend.chunk_size, backend.workers, progress, cluster)):
            yield


def _warn_of_statuses(results: pd.DataFrame) -> None:
    troubled = results[~results["status"].isin([OK, FILTERED])]
    for status, rows in troubled.groupby("status"):
        warn(
            f"{len(rows):,} of {len(results):,} rows have the status {status!r} "
            f"({listed(rows['feature'].unique(), 3)}): {STATUSES[str(status)]}."
        )
