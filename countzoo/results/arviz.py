"""A fit as the DataTree that ArviZ reads."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from countzoo._version import __version__
from countzoo.engine.chunks import take
from countzoo.engine.runtime import physical_memory
from countzoo.errors import InputError, inform, listed, unknown, warn
from countzoo.protocol import Arrays, Backend, Labelled, PriorPredictive, Problem
from countzoo.results.fit_data import FitData
from countzoo.results.single_feature import single_feature_tree

_DRAWS = ("chain", "draw")
_POINTWISE = {"log_likelihood", "posterior_predictive", "prior_predictive"}


def to_datatree(
    fit: FitData, chosen: str | Iterable[str] | None, extras: set[str], num_draws: int | None
) -> xr.DataTree:
    """`extras` are the groups that are made only on request."""
    fit = fit if num_draws is None else fit.with_fewer_draws(num_draws)
    model, state, posterior = fit.model, fit.state, fit.posterior
    backend = fit.backend
    features = fit.features()
    problem = features.problem
    rows = feature_rows(problem.names, chosen)
    draws = features.draws(rows)
    labelled = model.label(state, draws, rows)
    shape = next(iter(draws.values())).shape[1:3]
    group_bytes = 8 * int(np.prod(shape)) * sum(values.size for values in labelled.observed.values())
    _require_memory(extras, group_bytes)
    extras = _with_companions(extras, has_prior=features.has_prior, room=physical_memory() / 8 / group_bytes)
    by_plate = functools.cache(lambda: _dims_by_plate(backend, problem, labelled))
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
            own = labelled.dims.get(name, [])[:axes]
            own += [by_plate().get((name, axis), f"{name}_dim_{axis}") for axis in range(len(own), axes)]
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
        _warn_if_undefined(terms, problem.names[rows], "log-likelihood", "loo")
        groups["log_likelihood"] = _without_absent(group(terms, _DRAWS), groups["observed_data"])
    if "posterior_predictive" in extras:
        groups["posterior_predictive"] = group(backend.predictive(problem, draws, rows), _DRAWS)
    if "prior" in extras:
        drawn = model.label(state, backend.prior(problem, rows, int(np.prod(shape))), rows)
        groups["prior"] = group(_proper(drawn), _DRAWS)
    if "prior_predictive" in extras:
        new = backend.prior_predictive(problem, draws, rows)
        _explain(new, problem.names[rows])
        if new.observations:
            groups["prior_predictive"] = group(new.observations, _DRAWS)
    if "log_prior" in extras:
        terms = backend.log_prior(problem, draws, rows)
        _warn_if_undefined(terms, problem.names[rows], "log prior", "psense")
        groups["log_prior"] = group(terms, _DRAWS)
    if "probabilities" in extras:
        groups["probabilities"] = group(
            backend.probabilities(model.problem(state), posterior, units), shared=coupled
        )
    return single_feature_tree(groups) if isinstance(chosen, str) else xr.DataTree.from_dict(groups)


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


def _with_companions(extras: set[str], *, has_prior: bool, room: float) -> set[str]:
    """ArviZ's checks of a prior each need two groups, so asking for one brings the other if it can be had."""
    if "log_prior" in extras and not has_prior:
        raise InputError("This model's prior has no density, so there is no log_prior to give.")
    companions = {
        "prior_predictive": "prior" in extras and len(extras & _POINTWISE) + 1 <= room,
        "log_prior": has_prior and bool(extras & {"prior", "log_likelihood"}),
    }
    return extras | {name for name, comes in companions.items() if comes}


def _dims_by_plate(backend: Backend, problem: Problem, labelled: Labelled) -> dict[tuple[str, int], str]:
    """By site and axis. A plate has the labels of the data that lie in it, or else those of its own name."""
    try:
        plates = backend.plates(problem)
    except InputError:  # A stored fit has draws, but not a user's declaration.
        return {}
    dims = {dim: dim for dim in labelled.coords} | {
        plate: labelled.dims[site][axis]
        for site in labelled.observed
        for plate, (axis, _) in plates.get(site, {}).items()
        if axis < len(labelled.dims.get(site, ()))
    }
    return {
        (site, axis): dims[plate]
        for site, own in plates.items()
        for plate, (axis, size) in own.items()
        if len(labelled.coords.get(dims.get(plate, ""), ())) == size
    }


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


def _warn_if_undefined(terms: Arrays, names: np.ndarray, what: str, user: str) -> None:
    totals = [values.sum(axis=tuple(range(1, values.ndim))) for values in terms.values()]
    if len(undefined := names[~np.isfinite(sum(totals, np.zeros(len(names))))]):
        warn(
            f"Some draws of {listed(undefined)} have no finite {what}, as when a fit did not "
            f"converge or a group has no reads. Leave those features out for ArviZ's {user}."
        )


def _explain(new: PriorPredictive, names: np.ndarray) -> None:
    if not new.observations:
        if set(new.flat.values()) == {1}:
            warn("There is no prior_predictive group, as all of this fit's priors are flat. Give it priors.")
        else:
            warn("There is no prior_predictive group, as counts cannot be drawn from this model's prior.")
        return
    if flat := [f"{'part of ' * (share < 1)}{name!r}" for name, share in new.flat.items() if share]:
        inform(
            "A flat or very wide prior, as an intercept usually has, predicts no counts. So prior_predictive "
            f"takes {' and '.join(flat)} from the posterior, and checks only the other priors."
        )
    if new.lost.any():
        warn(
            f"In up to {new.lost.max():.2%} of the draws of {listed(names[new.lost > 0])}, the prior "
            "predicts counts that are too large to compute. They are NaN in prior_predictive. A prior with "
            "lighter tails avoids that."
        )


def _proper(prior: Labelled) -> Arrays:
    drawn = {name: values for name, values in prior.posterior.items() if name not in prior.given_data}
    if improper := [name for name, values in drawn.items() if np.isnan(values).all()]:
        warn(f"The prior group leaves out {listed(improper)}, whose prior is flat or cannot be drawn from.")
    return {name: values for name, values in drawn.items() if name not in improper}


def _require_memory(extras: set[str], each: int) -> None:
    pointwise = sorted(extras & _POINTWISE)
    if (needed := each * len(pointwise)) > physical_memory() / 2:
        raise InputError(
            f"{listed(pointwise)} would take {needed / 2**30:,.0f} GB. Choose some features or fewer draws "
            "(num_draws), or use countzoo.compare, which keeps none of them."
        )
