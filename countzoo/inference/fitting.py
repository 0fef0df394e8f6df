"""A model and a backend, joined: from the data to a fit."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

import pandas as pd
from anndata import AnnData

from countzoo.data.identity import data_checksums
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.engine.chunks import Execution, executing
from countzoo.engine.cluster import connected
from countzoo.errors import InputError, inform, listed, recorded_warnings, unknown, warn
from countzoo.inference import BACKENDS
from countzoo.protocol import FILTERED, OK, USABLE, Backend, Model, Posterior
from countzoo.results.fit_data import FitData
from countzoo.results.versions import versions
from countzoo.timing import timed

_ORDINARY_SHARE = 0.1


def fit_model(model: Model, data: AnnData, backend: Backend, *, progress: bool) -> FitData:
    timings: dict[str, float] = {}
    with recorded_warnings() as warnings, _executing(backend, progress):
        if LENGTH_LAYER in data.layers and not model.uses_lengths:
            warn(
                f"The model {model.name} ignores the genes' effective lengths, so a switch between isoforms "
                "of different lengths can pass for a change in expression."
            )
        with timed(timings, "prepare"):
            state = model.prepare(data, bayesian=backend.bayesian)
        with timed(timings, "fit"):
            state, posterior = _fit_state(model, state, backend)
        with timed(timings, "summarise"):
            results = model.summarise(state, posterior)
        _warn_of_statuses(model, results)
    origin = versions(*backend.packages), data_checksums(data, model.stored_options().values())
    return FitData(model, backend, list(warnings), timings, state, posterior, results, *origin)


def _fit_state(model: Model, state: Any, backend: Backend) -> tuple[Any, Posterior]:
    problem = model.problem(state)
    if problem.hyperpriors:
        from countzoo.inference.hyperparameters import learn_hyperparameters

        state = model.having_learnt(state, learn_hyperparameters(problem, backend.seed))
        problem = model.problem(state)
    if problem.has_priors:
        from countzoo.inference.cases import fit_case_by_case

        return state, fit_case_by_case(backend, problem)
    return state, backend.fit(problem)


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


def _warn_of_statuses(model: Model, results: pd.DataFrame) -> None:
    troubled = results[~results["status"].isin([OK, FILTERED])]
    for status, rows in troubled.groupby("status"):
        is_ordinary = status in USABLE and len(rows) <= _ORDINARY_SHARE * len(results)
        (inform if is_ordinary else warn)(
            f"{len(rows):,} of {len(results):,} rows have the status {status!r} "
            f"({listed(_names(rows, results), 3)}): {model.statuses[str(status)].meaning}."
        )


def _names(rows: pd.DataFrame, results: pd.DataFrame) -> list[str]:
    """Of the rows' features; or of their contrasts, such as a screen's targets, if they are all of those."""
    whole = "contrast" in rows and len(rows) == results["contrast"].isin(rows["contrast"]).sum()
    return list(rows["contrast" if whole and len(rows) < len(results) else "feature"].unique())
