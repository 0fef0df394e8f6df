"""The function's arguments: the user's own arrays, and what it asks for of the experiment."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import dense_counts
from countzoo.design.design import Design
from countzoo.design.offsets import gene_offsets
from countzoo.errors import InputError, listed, unknown, warn
from countzoo.models.custom.coding import user_matrix
from countzoo.models.custom.options import Options
from countzoo.models.rnaseq.dispersion import Profile, average_log_cpm, trend_without_replicates
from countzoo.models.rnaseq.glm import Genes
from countzoo.models.rnaseq.libraries import control_counts, read_libraries
from countzoo.models.rnaseq.options import enough_reads, estimates_size_factors
from countzoo.protocol import Arrays

OFFSETS = ("log_size", "offset")
_FROM_OPTION = dict.fromkeys(OFFSETS, "size_factors") | {"design": "design", "dispersion_trend": "design"}
_FEW_GENES = 30


class Arguments(NamedTuple):
    tested: np.ndarray
    units: Arrays
    """A row for each tested feature."""
    shared: Arrays
    log_size: np.ndarray | None


def gather_arguments(options: Options, data: AnnData, design: Design | None) -> Arguments:
    per_feature = _per_feature(options, data)
    shared = numbers(options.shared, data.obs_names)
    if twice := options.hyperpriors.keys() & {"counts", *per_feature, *shared}:
        raise InputError(f"{listed(sorted(twice))} has a hyperprior and is also given as data. Remove one.")
    asked = _asked_for(options, ["counts", *per_feature, *shared, *options.hyperpriors])
    _check_nothing_is_idle(options, asked)
    tested, counts, log_size = _libraries(options, data, design)
    units = {"counts": counts} | {name: values[tested] for name, values in per_feature.items()}
    if log_size is not None:
        offsets = {name: centred(log_size) for name in OFFSETS if name in asked}
        (shared if log_size.ndim == 1 else units).update(offsets)
    if design and log_size is not None:
        if "design" in asked:
            shared["design"] = user_matrix(design)
        if "dispersion_trend" in asked:
            units["dispersion_trend"] = _dispersion_trend(counts, log_size, design)
    return Arguments(tested, units, shared, log_size)


def centred(log_size: np.ndarray) -> np.ndarray:
    """So that an intercept is the log count in a library of typical size."""
    return log_size - log_size.mean(axis=-1, keepdims=True)


def numbers(given: dict[str, object], ids: pd.Index) -> Arrays:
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


def _per_feature(options: Options, data: AnnData) -> Arrays:
    if "counts" in options.per_feature:
        raise InputError("per_feature['counts'] would hide the data's counts. Give it another name.")
    if twice := options.shared.keys() & {"counts", *options.per_feature}:
        raise InputError(f"shared has {listed(sorted(twice))}, which each feature has too. Rename it.")
    arrays = numbers(options.per_feature, data.var_names)
    for name, values in arrays.items():
        if values.shape[:1] != (data.n_vars,):
            raise InputError(f"per_feature[{name!r}] needs {data.n_vars} rows, one for each feature.")
    return arrays


def _asked_for(options: Options, given: list[str]) -> list[str]:
    """Which of the experiment's arrays the function takes, beside the `given` arguments."""
    declaration: Callable[..., None] = options.declaration  # type: ignore[assignment]
    signature = inspect.signature(declaration)
    parameters = signature.parameters
    available = [*OFFSETS] * options._normalises + ["design", "dispersion_trend"] * bool(options.design)
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    asked = [name for name in available if name not in given and (takes_all or name in parameters)]
    for name, each in parameters.items():
        is_required = each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        if is_required and name not in given + asked:
            source = f"Set the option {_FROM_OPTION[name]}, or give" if name in _FROM_OPTION else "Give"
            raise InputError(
                f"The declaration is missing a required argument: {name!r}. {source} it in shared or "
                f"per_feature. {unknown('argument', name, dict.fromkeys(given + available))}"
            )
    try:
        signature.bind(**dict.fromkeys(given + asked))
    except TypeError as error:
        raise InputError(f"The declaration is called with {listed(given + asked)}: {error}.") from None
    return asked


def _check_nothing_is_idle(options: Options, asked: list[str]) -> None:
    if options.contrast is not None and "design" not in asked:
        raise InputError(
            "A contrast needs a declaration that takes the argument `design`, and gets it from the formula "
            "and not from shared. Add that argument, or leave the contrast out."
        )
    has_own = {*options.shared, *options.per_feature} & {*OFFSETS} and options.size_factors is None
    if options._normalises and not has_own and not {*asked} & {*OFFSETS}:
        warn(
            "The size factors did not reach the declaration, so differences in depth may pass for changes. "
            "Give it the argument `log_size`, add that to its log mean, and keep the name out of shared."
        )


def _libraries(
    options: Options, data: AnnData, design: Design | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Which features are tested, their counts, and the log library sizes if there are to be any."""
    if not options._normalises:
        counts = dense_counts(data)
        tested = (
            np.ones(data.n_vars, bool)
            if options.min_total is None
            else enough_reads(counts, options.min_total)
        )
        return tested, counts[tested], None
    options = options._with_defaults()
    if design and design.last_term:
        return read_libraries(options, data, design)
    # There is no contrast to check the size factors against.
    assert options.min_total is not None and options.size_factors is not None
    if options.min_count:
        raise InputError("min_count needs a design with groups. Use min_total instead.")
    counts = dense_counts(data)
    tested, controls = enough_reads(counts, options.min_total), control_counts(options, data, counts)
    if controls is None:
        estimates_size_factors(options.size_factors, int(tested.sum()), data.obs)
    return tested, counts[tested], gene_offsets(options.size_factors, counts[tested], data, tested, controls)


def _dispersion_trend(counts: np.ndarray, log_size: np.ndarray, design: Design) -> np.ndarray:
    if len(counts) < _FEW_GENES:
        warn(
            f"The number of genes, {len(counts)}, is too small to estimate the dispersion trend well. Fit "
            "the whole experiment, and pick genes from its results."
        )
    genes = Genes(counts, log_size, np.ones(counts.shape[1]), design.matrix)
    abundance = average_log_cpm(counts, log_size)
    if not genes.residual_df:
        return trend_without_replicates(genes, design, abundance)
    return Profile(genes, abundance).maximum(own_weight=0, neighbour_weight=1)
