"""A fit as the DataTree that ArviZ reads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from countzoo._version import __version__
from countzoo.errors import unknown
from countzoo.protocol import Arrays, Backend, Model, Posterior


def to_datatree(
    model: Model,
    backend: Backend,
    state: Any,
    posterior: Posterior,
    features: str | Iterable[str] | None,
    log_likelihood: bool,
    probabilities: bool,
) -> xr.DataTree:
    problem = model.problem(state)
    rows = _rows(problem.names, features)
    draws = backend.draws(problem, posterior, rows)
    labelled = model.label(state, draws, rows)
    attributes = {
        "inference_library": "countzoo",
        "inference_library_version": __version__,
        "model": model.name,
        "backend": backend.name,
        "approximate": int(not backend.exact),
    }

    def group(arrays: Arrays, leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, values in arrays.items():
            unnamed = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1 - len(leading))]
            variables[name] = ("feature", *leading, *labelled.dims.get(name, unnamed)), values
        dataset = xr.Dataset(variables, attrs=attributes).transpose(*leading, "feature", ...)
        labels = {"feature": problem.names[rows], **labelled.coords}
        return dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        )

    per_unit = {"converged": posterior.converged, **posterior.diagnostics}
    groups = {
        "posterior": group(labelled.posterior, ("chain", "draw")),
        "observed_data": group(labelled.observed, ()),
        "diagnostics": group({name: values[rows] for name, values in per_unit.items()}, ()),
    }
    if posterior.sample_stats:
        stats = {name: values[rows] for name, values in posterior.sample_stats.items()}
        groups["sample_stats"] = group(stats, ("chain", "draw"))
    if log_likelihood:
        groups["log_likelihood"] = group(backend.log_likelihood(problem, draws, rows), ("chain", "draw"))
    if probabilities:
        groups["probabilities"] = group(backend.probabilities(problem, posterior, rows), ())
    return xr.DataTree.from_dict(groups)


def _rows(names: np.ndarray, features: str | Iterable[str] | None) -> np.ndarray:
    if features is None:
        return np.arange(len(names))
    wanted = [features] if isinstance(features, str) else list(features)
    rows = pd.Index(names).get_indexer(wanted)
    if not wanted or (rows < 0).any():
        raise unknown(
            "fitted feature (a filtered one has no draws)", wanted[rows.argmin()] if wanted else "", names
        )
    return rows
