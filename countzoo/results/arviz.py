"""A fit as the DataTree that ArviZ reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from countzoo._version import __version__
from countzoo.engine.chunks import take
from countzoo.engine.runtime import physical_memory
from countzoo.errors import InputError, listed, unknown, warn
from countzoo.protocol import Arrays, Labelled
from countzoo.results.fit_data import FitData

_DRAWS = ("chain", "draw")


def to_datatree(
    fit: FitData, chosen: str | Iterable[str] | None, extras: set[str], num_draws: int | None
) -> xr.DataTree:
    """`extras` are the groups that are made only on request."""
    fit = fit if num_draws is None else _with_fewer_draws(fit, num_draws)
    model, backend, state, posterior = fit.model, fit.backend, fit.state, fit.posterior
    features = fit.features()
    problem = features.problem
    rows = feature_rows(problem.names, chosen)
    draws = features.draws(rows)
    labelled = model.label(state, draws, rows)
    shape = next(iter(draws.values())).shape[1:3]
    _require_memory(labelled, int(np.prod(shape)), extras)
    attributes = {
        "inference_library": "countzoo",
        "inference_library_version": __version__,
        "model": model.name,
        "backend": backend.name,
        "approximate": int(not backend.exact),
    }

    def group(arrays: Arrays, leading: tuple[str, ...] = (), *, shared: bool = False) -> xr.Dataset:
        """`shared` arrays are of the one unit that holds all features."""
        variables = {}
        for name, values in arrays.items():
            axes = values.ndim - 1 - len(leading)
            own = labelled.dims.get(name, [f"{name}_dim_{axis}" for axis in range(axes)])[:axes]
            variables[name] = (
                ((*leading, *own), values[0]) if shared else (("feature", *leading, *own), values)
            )
        dataset = xr.Dataset(variables, attrs=attributes).transpose(*leading, ..., missing_dims="ignore")
        labels = {"feature": problem.names[rows], **labelled.coords}
        coords = {dim: labels.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        # ArviZ keeps the name "sample" for chains and draws stacked together.
        return dataset.assign_coords(coords).rename({"sample": "sample_id"} if "sample" in coords else {})

    coupled = bool(features.shared)
    units = np.arange(1) if coupled else rows
    converged = np.broadcast_to(posterior.converged[units, None, None], (len(units), *shape))
    stats = take(posterior.sample_stats, units) | {"converged": converged}
    per_unit = take({"converged": posterior.converged, **posterior.diagnostics}, units)
    common = group(features.shared, _DRAWS, shared=True).data_vars if coupled else {}
    groups = {
        "posterior": group(labelled.posterior, _DRAWS).assign(common),
        "sample_stats": group(stats, _DRAWS, shared=coupled),
        "observed_data": group(labelled.observed),
        "diagnostics": group(per_unit, shared=coupled),
    }
    if "log_likelihood" in extras:
        terms = backend.log_likelihood(problem, draws, rows)
        _warn_if_undefined(terms, problem.names[rows])
        groups["log_likelihood"] = _without_absent(group(terms, _DRAWS), groups["observed_data"])
    if "posterior_predictive" in extras:
        groups["posterior_predictive"] = group(backend.predictive(problem, draws, rows), _DRAWS)
    if "prior" in extras:
        drawn = model.label(state, backend.prior(problem, rows, int(np.prod(shape))), rows)
        groups["prior"] = group(_proper(drawn), _DRAWS)
    if "probabilities" in extras:
        groups["probabilities"] = group(
            backend.probabilities(model.problem(state), posterior, units), shared=coupled
        )
    return xr.DataTree.from_dict(groups)


def feature_rows(names: np.ndarray, features: str | Iterable[str] | None) -> np.ndarray:
    if features is None:
        return np.arange(len(names))
    wanted = [features] if isinstance(features, str) else list(features)
    rows = pd.Index(names).get_indexer(wanted)
    if not wanted or (rows < 0).any():
        raise unknown(
            "fitted feature (a filtered one has no draws)", wanted[rows.argmin()] if wanted else "", names
        )
    return rows


def _with_fewer_draws(fit: FitData, most: int) -> FitData:
    """At most so many of each chain: stored ones evenly spaced, and no more made than are needed."""
    if not isinstance(most, int | np.integer) or most < 1:
        raise InputError(f"num_draws must be a positive whole number, not {most!r}.")

    def thinned(draws: Arrays) -> Arrays:
        return {
            name: each[:, :, :: max(each.shape[2] // most, 1)][:, :, :most] for name, each in draws.items()
        }

    posterior, count = fit.posterior, min(int(most), dict(fit.backend)["num_samples"])
    return replace(
        fit,
        backend=fit.backend.model_copy(update={"num_samples": count}),
        posterior=replace(
            posterior, draws=thinned(posterior.draws), sample_stats=thinned(posterior.sample_stats)
        ),
    )


def _without_absent(terms: xr.Dataset, observed: xr.Dataset) -> xr.Dataset:
    """An absent observation has a constant log-likelihood, which ArviZ's `loo` refuses."""
    if set(terms) != {"counts"} or not set(axes := terms["counts"].dims[2:]) <= set(observed.dims):
        return terms
    present = observed["counts"].notnull().any([dim for dim in observed.dims if dim not in axes])
    if present.all():
        return terms
    kept = {dim: present.any([other for other in axes if other != dim]) for dim in axes}
    terms, present = terms.isel(kept), present.isel(kept)
    if present.all():
        return terms
    cells = zip(present.dims, np.nonzero(present.to_numpy()), strict=True)
    terms = terms.isel({dim: xr.Variable("observation", index) for dim, index in cells})
    return terms.assign_coords(observation=np.arange(terms.sizes["observation"]))


def _warn_if_undefined(terms: Arrays, names: np.ndarray) -> None:
    totals = [values.sum(axis=tuple(range(1, values.ndim))) for values in terms.values()]
    if len(undefined := names[~np.isfinite(sum(totals, np.zeros(len(names))))]):
        warn(
            f"Some draws of {listed(undefined)} have no finite log-likelihood, as when a fit did not "
            "converge or a group has no reads. Leave those features out for ArviZ's loo."
        )


def _proper(prior: Labelled) -> Arrays:
    drawn = {name: values for name, values in prior.posterior.items() if name not in prior.given_data}
    if improper := [name for name, values in drawn.items() if np.isnan(values).all()]:
        warn(f"The prior group leaves out {listed(improper)}, whose prior is flat or cannot be drawn from.")
    return {name: values for name, values in drawn.items() if name not in improper}


def _require_memory(labelled: Labelled, draws: int, extras: set[str]) -> None:
    pointwise = sorted(extras & {"log_likelihood", "posterior_predictive"})
    needed = 8 * draws * len(pointwise) * sum(values.size for values in labelled.observed.values())
    if needed > physical_memory() / 2:
        raise InputError(
            f"{listed(pointwise)} would take {needed / 2**30:,.0f} GB. Choose some features or fewer draws "
            "(num_draws), or use countzoo.compare, which keeps none of them."
        )
