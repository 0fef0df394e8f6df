"""A user's own NumPyro function, fitted to each feature."""

import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from anndata import AnnData
from numpyro import handlers
from numpyro.distributions import Unit, biject_to
from pydantic import Field

from countzoo.data.counts import dense_counts
from countzoo.engine.chunks import map_units
from countzoo.errors import InputError, listed, unknown
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Labelled, Methods, Model, Plot, Posterior, Problem
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.effects import smaller_tail, wald_test
from countzoo.results.table import results_table, sampled_effect


@dataclass(frozen=True)
class State:
    features: np.ndarray
    samples: np.ndarray
    units: Arrays
    shared: Arrays
    observed: Arrays
    """What the declaration gives as `obs`, by site. It is kept because a stored fit has no code."""


class Custom(Model[State]):
    """Your own NumPyro function of one feature's counts (from Python only)."""

    name: ClassVar[str] = "custom"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("effect",)
    python_only: ClassVar[bool] = True

    declaration: Callable[..., None] | None = Field(None, exclude=True)
    """Called as `declaration(counts=..., **per_feature, **shared)`. A stored fit does not keep it."""
    effect: str
    """The scalar sample or deterministic site that holds the fold change, as a natural log."""
    shared: dict[str, Any] = Field({}, exclude=True)
    """Arrays that every feature sees. A per-sample one follows the order of the data's samples."""
    per_feature: dict[str, Any] = Field({}, exclude=True)
    """Arrays with a row for each of the data's features, in their order."""

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        if self.declaration is None:
            raise InputError(
                "A custom model needs declaration=, a Python function; a config cannot give one."
            )
        if "counts" in self.per_feature:
            raise InputError("per_feature['counts'] would hide the data's counts. Give it another name.")
        units = {"counts": dense_counts(data), **_numbers(self.per_feature, data.var_names)}
        for name, values in units.items():
            if values.shape[:1] != (data.n_vars,):
                raise InputError(f"per_feature[{name!r}] needs {data.n_vars} rows, one for each feature.")
        shared = _numbers(self.shared, data.obs_names)
        try:
            inspect.signature(self.declaration).bind(**units, **shared)
        except TypeError as error:
            raise InputError(
                f"The declaration is called with {listed([*units, *shared])}: {error}."
            ) from None
        observed = _observed(self._fresh_declaration(), units, shared)
        return State(data.var_names.to_numpy(str), data.obs_names.to_numpy(str), units, shared, observed)

    def problem(self, state: State) -> Problem:
        return Problem(self._fresh_declaration(), state.features, state.units, dict(state.shared))

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        mode, count = posterior.mode, len(state.features)
        sites = mode.values if mode else {name: draws[:, 0, 0] for name, draws in posterior.draws.items()}
        scalars = [name for name, values in sites.items() if values.ndim == 1]
        if self.effect not in scalars:
            raise unknown("scalar site for effect", self.effect, scalars)
        if mode:
            estimates = wald_test(mode.values[self.effect][:, None], mode.roots[self.effect][:, None])
            # The user's prior is part of the mode, so this would be no test.
            del estimates["p_value"], estimates["statistic"]
        else:
            draws = posterior.draws[self.effect].reshape(count, -1).astype(float)
            estimates = sampled_effect(draws) | {"lfsr": smaller_tail(draws)}
        # A deterministic site can be undefined where the density is not.
        posterior = replace(
            posterior, converged=posterior.converged & np.isfinite(estimates["se"] + estimates["log2_fc"])
        )
        return results_table(state.features, np.ones(count, bool), posterior, estimates, contrast=self.effect)

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        observed, dims = {}, {}
        for site, values in state.observed.items():
            # Anything else may be in another order than the samples, so its axes are only numbered.
            if np.array_equal(values, state.units["counts"]):
                observed[site], dims[site] = values[rows].astype(np.int64), ["sample"]
            else:
                observed[site] = values[rows]
                dims[site] = [f"{site}_dim_{axis}" for axis in range(values.ndim - 1)]
        return Labelled(draws, observed, dims, coords={"sample": state.samples})

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        return Methods(
            [f"Each feature followed the user's own NumPyro model, with the effect {self.effect}."]
        )

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        abundance = np.log2(1 + state.units["counts"].mean(axis=1))
        return contrast_plots(results.assign(log2_mean=abundance), "log2_mean")

    def _fresh_declaration(self) -> Callable[..., None]:
        # Programs are kept by the function's identity. A new one makes this fit see the present values of
        # the globals that the function reads; the cache on disk still saves the compilation.
        return functools.partial(self.declaration or _not_stored)


def _not_stored(**arguments: Any) -> None:
    raise InputError("A stored fit holds no code. Give the function again: cz.load(path, declaration=...).")


def _observed(declaration: Callable[..., None], units: Arrays, shared: Arrays) -> Arrays:
    """Sites whose values move with the parameters, such as residuals, are no data. Without any other, as
    when the likelihood is a factor, the counts stand in."""
    sites = map_units(_observed_at_two_points, units, {"declaration": declaration, "data": shared})
    fixed = {
        site: np.array(values[:, 0])
        for site, values in sites.items()
        if np.array_equal(values[:, 0], values[:, 1], equal_nan=True)
    }
    return fixed or {"counts": units["counts"]}


def _observed_at_two_points(unit: Tree, shared: Tree) -> Tree:
    def observed_at(point: jax.Array) -> Tree:
        def latent(site: dict[str, Any]) -> jax.Array | None:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            support, shape = site["fn"].support, site["fn"].shape(site["kwargs"]["sample_shape"])
            if support.is_discrete:
                return support.feasible_like(jnp.zeros(shape, int))
            transform = biject_to(support)
            return transform(jnp.full(transform.inverse_shape(shape), point))

        model = handlers.substitute(shared["declaration"], substitute_fn=latent)
        trace = handlers.trace(model).get_trace(**unit, **shared["data"])
        # JAX would sort a plain dict, and leave-one-out takes the sites in the order of the declaration.
        return OrderedDict(
            (name, jnp.asarray(site["value"])) for name, site in trace.items() if _is_data(site)
        )

    return jax.vmap(observed_at)(jnp.arange(2.0))


def _is_data(site: dict[str, Any]) -> bool:
    if site["type"] != "sample" or not site["is_observed"] or site["infer"].get("is_prior"):
        return False
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):  # A plate or a mask wraps it.
        distribution = distribution.base_dist
    return not isinstance(distribution, Unit)


def _numbers(given: dict[str, Any], ids: pd.Index) -> Arrays:
    """As arrays; a pandas object that is indexed by the ids is put in their order."""
    arrays = {}
    for name, values in given.items():
        if isinstance(values, pd.Series | pd.DataFrame) and ids.isin(values.index).any():
            if len(missing := ids.difference(values.index)):
                raise InputError(f"{name!r} has no row for {listed(missing)}.")
            if len(repeated := ids.intersection(values.index[values.index.duplicated()])):
                raise InputError(f"{name!r} has more than one row for {listed(repeated)}.")
            values = values.loc[ids]
        arrays[name] = np.array(values)
        if arrays[name].dtype.kind not in "biuf":
            raise InputError(f"{name!r} must be an array of numbers, and has type {arrays[name].dtype}.")
    return arrays
