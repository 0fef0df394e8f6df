"""A fit's design rows and offsets for the samples of another sheet."""

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from countzoo.data.counts import numeric_column, positive_column, sample_column
from countzoo.design.cells import is_estimable, user_rows
from countzoo.design.design import Design
from countzoo.design.names import find_level
from countzoo.design.offsets import Sizes
from countzoo.design.syntax import parse_terms, usage
from countzoo.design.variables import covariate_codings
from countzoo.errors import InputError, listed, warn

LIBRARY_SIZE = "library_size"


def new_rows(design: Design, samples: pd.DataFrame) -> np.ndarray:
    """Samples x the columns of `design.matrix`, with the fit's own codings, centres and knots."""
    layout = design.layout
    if layout is None or layout.numbers is None:
        raise InputError("This fit was stored by an earlier countzoo, and cannot predict. Fit again.")
    codings = {}
    for name, levels in design.levels.items():
        codes = level_codes(samples, name, list(levels))
        codings[name] = [points[codes] for points in layout.codings[name]]
    for part in (part for term in parse_terms(design.formula) for part in term.factors):
        if part.expr in layout.codings and part.expr not in codings:
            codings[part.expr] = _covariate(part, layout.numbers, samples)
    rows = user_rows(layout.pieces, lambda name, reduced: codings[name][reduced], len(samples))
    rows = rows @ layout.to_internal
    if unseen := [
        name for name, row in zip(samples.index, rows, strict=True) if not is_estimable(design, row)
    ]:
        raise InputError(
            f"The fit cannot predict {listed(unseen)}, because in its data {layout.redundancy}. Use only "
            "combinations that its samples have."
        )
    return rows[:, : design.size]


def level_codes(samples: pd.DataFrame, factor: str, levels: list[str]) -> np.ndarray:
    """Each sample's place among the levels that the fit has."""
    codes, given = pd.factorize(sample_column(samples, factor))
    return np.array([levels.index(find_level(factor, level, levels)) for level in given])[codes]


def new_offsets(
    log_size: np.ndarray, fitted: np.ndarray, samples: pd.DataFrame, size_factors: Sizes | None = None
) -> np.ndarray:
    """As `log_size`, which is ([features x] the `fitted` samples) and on the scale of their total counts.

    A sample of the fit keeps its own, and any other has their mean, unless the sheet has `library_size`.
    The option `size_factors` serves to warn of a column that a user would expect to be read.
    """
    at = pd.Index(fitted).get_indexer(samples.index)
    offsets = np.where(at >= 0, log_size[..., at], log_size.mean(axis=-1, keepdims=True))
    if LIBRARY_SIZE in samples:
        return offsets + np.log(positive_column(samples, LIBRARY_SIZE)) - np.atleast_2d(offsets).mean(axis=0)
    if isinstance(size_factors, str) and size_factors in samples and (at < 0).any():
        warn(
            f"New samples are predicted at a typical library size, and their {size_factors!r} is not used. "
            f"Give their numbers of reads in a column {LIBRARY_SIZE!r}."
        )
    return offsets


def _covariate(part: Factor, numbers: dict[str, np.ndarray], samples: pd.DataFrame) -> list[np.ndarray]:
    fitted = pd.DataFrame({name: numbers[name] for name in usage(part).columns})
    new = pd.DataFrame({name: numeric_column(samples, name) for name in fitted}, samples.index)
    codings = list(covariate_codings(part, new, fitted))
    for name, values in fitted.items():
        if (beyond := ~new[name].between(values.min(), values.max())).any():
            warn(
                f"The {name!r} of {listed(new.index[beyond])} is outside the fit's range, {values.min():g} "
                f"to {values.max():g}. Their predictions assume that its effect goes on in the same way."
            )
    return codings
