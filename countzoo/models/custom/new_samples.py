"""The function's arguments for the samples of another sheet."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countzoo.design.new_samples import new_offsets, new_rows
from countzoo.design.offsets import Sizes
from countzoo.errors import InputError
from countzoo.models.custom.arguments import OFFSETS, numbers
from countzoo.models.custom.coding import user_matrix
from countzoo.models.custom.state import State
from countzoo.protocol import Problem


def in_new_samples(
    problem: Problem, state: State, samples: pd.DataFrame, size_factors: Sizes | None
) -> Problem:
    """An array of the user's own with a value for each sample is read from the column of its name."""
    units, shared, fitted = dict(problem.units), dict(problem.shared), len(state.samples)
    units["counts"] = np.zeros((len(state.features), len(samples)))
    for name in state.units.keys() - {"counts", *state.supplied}:
        if fitted in state.units[name].shape[1:]:
            raise _no_values(f"per_feature[{name!r}]")
    for name in state.shared.keys() - set(state.supplied):
        if fitted not in state.shared[name].shape:
            continue
        if state.shared[name].ndim > 1:
            raise _no_values(f"shared[{name!r}]")
        if name not in samples or samples[name].isna().any():
            raise InputError(
                f"To predict, the sheet needs a column {name!r} with each sample's value of that argument."
            )
        shared |= numbers({name: samples[name].to_numpy()}, samples.index)

    if state.design and "design" in state.supplied:
        shared["design"] = user_matrix(state.design, new_rows(state.design, samples))
    if state.log_size is not None:
        log_size = new_offsets(state.log_size, state.samples, samples, size_factors)
        log_size = log_size - state.log_size.mean(axis=-1, keepdims=True)
        (shared if log_size.ndim == 1 else units).update(
            dict.fromkeys({*OFFSETS} & {*state.supplied}, log_size)
        )
    return replace(problem, units=units, shared=shared)


def _no_values(array: str) -> InputError:
    return InputError(
        f"Cannot predict, because {array} has values for each sample that a sheet cannot give. Use NumPyro's "
        "Predictive on fit.declaration(feature)."
    )
