"""From the data to a fit of all of them, or to one for each value of a sample column."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import check_layout
from countzoo.data.ids import as_ids
from countzoo.data.pseudobulk import disclose_small_groups, emptied_subsets
from countzoo.data.subsets import subset_reader, subset_rows, subset_sheet, subset_sizes
from countzoo.design.contrast_forms import named_factors
from countzoo.design.formula import build_design
from countzoo.design.random_terms import outline
from countzoo.design.subsets import Gaps, Variables, without_constants
from countzoo.engine.checkpoint import stage
from countzoo.engine.chunks import Execution, executing, progress_bar
from countzoo.engine.cluster import connected
from countzoo.engine.padding import padding_to
from countzoo.engine.spill import scratch_folder
from countzoo.errors import InputError, disclose, listed, located, recorded_warnings, warn, writing
from countzoo.inference.fitting import fit_model
from countzoo.inference.padded import with_padding
from countzoo.protocol import Backend, Model
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import describe
from countzoo.results.fit_data import FitData
from countzoo.results.split_data import SplitData, Subset, attempt_each, require_any, takes_forms
from countzoo.results.storage import read_own_fit, write_fit


class _Plan(NamedTuple):
    model: Model
    columns: int
    """Of its design."""


def fit_data(
    model: Model, data: AnnData, backend: Backend, split_by: str | None, *, progress: bool
) -> FitData | SplitData:
    with recorded_warnings() as warnings:
        disclose_small_groups(data)
        if split_by is None:
            return fit_model(model, data, backend, progress=progress)
        split = _fit_subsets(model, data, backend, split_by, progress)
        split = replace(split, common_warnings=list(warnings))
        for message in split.warnings:
            warn(message)
    return split


def _fit_subsets(model: Model, data: AnnData, backend: Backend, column: str, progress: bool) -> SplitData:
    if not isinstance(column, str):
        raise InputError(f'`split_by` must name one sample column, such as "cell_type", and is {column!r}.')
    check_layout(data)
    with located("split_by"):
        rows = subset_rows(data, column)
    emptied = emptied_subsets(data, column)
    rows |= {name: np.arange(0) for name in emptied if name not in rows}
    variables, sizes = _variables(model, data.obs), _given_sizes(model)
    gaps = {name: variables.gaps(data.obs.iloc[each]) for name, each in rows.items()}

    def plan(name: str) -> _Plan:
        if not len(rows[name]):
            raise InputError(emptied[name])
        own = _for_samples(model, sizes, data, rows[name])
        return _plan(own, subset_sheet(data, rows[name]), variables, gaps[name])

    # The sheet alone shows most mistakes, before any count is read.
    plans, refusals, cautions = attempt_each(rows, plan)
    require_any(plans, refusals)
    largest = [max(len(rows[name]) for name in plans), max(each.columns for each in plans.values())]
    if backend.bayesian:
        largest = [0, 0]  # Rounding would send a sampler another way than in a fit of the subset alone.

    with ExitStack() as stack:
        with writing(folder := scratch_folder()):
            read = subset_reader(
                data,
                rows,
                lambda: stack.enter_context(TemporaryFile(dir=folder)),
                any_numbers=not model.needs_counts,
            )
        running = stack.enter_context(_on_one_cluster(backend))
        stack.enter_context(padding_to(largest))
        stack.enter_context(executing(Execution(progress=progress)))
        advance = stack.enter_context(progress_bar(f"Fitting each {column}", len(plans)))

        def fit(name: str) -> FitData:
            own = plans[name].model
            for message in cautions[name]:
                warn(message)
            with stage(name) as kept:
                if not (found := _kept_fit(kept.path, own, backend)):
                    found = fit_model(own, read(name), with_padding(own, running), progress=False)
                    found = replace(found, backend=backend)
                    kept.save(lambda path: write_fit(path, found, overwrite=True))
            advance(1)
            return found

        fits, reasons, _ = attempt_each(plans, fit)
    require_any(fits, reasons)
    groupings = [each[0] for each in outline(design).groupings] if (design := _design(model)) else []
    subsets = {
        name: Subset(subset_sizes(data, each, groupings), gaps[name], (refusals | reasons).get(name, ""))
        for name, each in rows.items()
    }
    return SplitData(model, column, variables, subsets, fits, largest, [])


def _design(model: Model) -> str | None:
    return dict(model).get("design")


def _variables(model: Model, samples: pd.DataFrame) -> Variables:
    options = dict(model)
    contrast = options["contrast"] if takes_forms(model) else None
    if design := _design(model):
        variables = Variables.of_design(design, samples, contrast)
    else:
        factors = [options["condition"]] if options.get("condition") else sorted(named_factors(contrast))
        variables = Variables.of_groups(factors, samples)
    variables.check(contrast)
    return variables


def _plan(model: Model, samples: pd.DataFrame, variables: Variables, gaps: Gaps) -> _Plan:
    """The model with what is left of its contrasts and its design."""
    changes: dict[str, Any] = {}
    if takes_forms(model):
        changes["contrast"] = variables.answerable(dict(model)["contrast"], gaps)
    elif dict(model).get("condition"):
        variables.answerable(None, gaps)
    if not (design := _design(model)):
        return _Plan(model.model_copy(update=changes), 0)

    changes["design"] = without_constants(design, gaps)
    fixed_part = outline(changes["design"]).fixed_part
    columns = build_design(fixed_part, samples, named_factors(changes.get("contrast"))).size
    if len(samples) <= columns and not getattr(model, "_known_dispersion", None):
        alike = f", and all have the same {listed(gaps.constant)}" * bool(gaps.constant)
        raise InputError(
            f"There are too few samples, {len(samples)}{alike}. The design {design!r} leaves no replicate."
        )
    return _Plan(model.model_copy(update=changes), columns)


def _given_sizes(model: Model) -> dict[str, float] | pd.DataFrame | None:
    """Size factors by sample id."""
    sizes = dict(model).get("size_factors")
    if isinstance(sizes, PathLike | pd.DataFrame):
        return read_numbers(sizes, describe(sizes, "the size factors"))
    return sizes if isinstance(sizes, dict) else None


def _for_samples(
    model: Model, sizes: dict[str, float] | pd.DataFrame | None, data: AnnData, rows: np.ndarray
) -> Model:
    """With these samples' part of any option that has a value for each sample."""
    ids, changes = set(as_ids(data.obs_names[rows])), dict[str, Any]()
    if isinstance(sizes, dict):
        changes["size_factors"] = {key: value for key, value in sizes.items() if key in ids}
    elif sizes is not None:
        changes["size_factors"] = sizes.loc[:, sizes.columns.isin(ids)]
    for option, first_axis in {"shared": 0, "per_feature": 1}.items():
        for key, value in dict(model).get(option, {}).items():
            if axes := [
                axis for axis, n in enumerate(np.shape(value)) if n == data.n_obs and axis >= first_axis
            ]:
                disclose(f"{key!r} was taken to have a value for each sample, and was split with them.")
                for axis in axes:
                    value = np.take(np.asarray(value), rows, axis)
                changes.setdefault(option, dict(dict(model)[option]))[key] = value
    return model.model_copy(update=changes)


def _kept_fit(path: Path | None, model: Model, backend: Backend) -> FitData | None:
    """From before a run was interrupted. A damaged one is made again."""
    if path and path.is_file():
        with suppress(InputError):
            return read_own_fit(path, model, backend)
    return None


@contextmanager
def _on_one_cluster(backend: Backend) -> Iterator[Backend]:
    """A local cluster is started once, and each subset's fit connects to it."""
    if not backend.cluster:
        yield backend
        return
    with connected(backend.cluster, backend.workers) as cluster:
        yield backend.model_copy(update={"cluster": cluster.client.scheduler.address})
