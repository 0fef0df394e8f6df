"""The options that the RNA-seq models share, and whether they suit the data."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat

from countzoo.data.sparse_rows import Counts
from countzoo.design.contrast_forms import ContrastSpec
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.design import Design
from countzoo.errors import InputError, listed
from countzoo.numerics.negative_binomial import POISSON


def _plain(value: object) -> object:
    """What pandas and NumPy hold, in a form that a config and a stored fit can hold too."""
    if isinstance(value, pd.Series):
        if value.index.has_duplicates:
            raise InputError(f"The size factors name {listed(value.index[value.index.duplicated()])} twice.")
        return dict(zip(map(str, value.index), value.tolist(), strict=True))
    return value


def _ids(value: object) -> object:
    return (
        [str(each) for each in value]
        if isinstance(value, list | tuple | pd.Index | pd.Series | np.ndarray)
        else value
    )


Formula = Annotated[
    str, Field(description="A formula in the sample sheet's columns.", examples=["~ batch + condition"])
]
Contrast = Annotated[
    ContrastSpec,
    Field(
        description="[factor, tested, reference]; or {factor = f, control = level}, {all_pairs = f}, "
        "{across = f}, a coefficient's name, weights, or a list of these. By default, the design's "
        "last term.",
        examples=[["condition", "treated", "control"]],
    ),
]
MinFoldChange = Annotated[
    float, Field(ge=1, description="Test for a change larger than this, such as 1.5, in either direction.")
]
SizeFactors = Annotated[
    str | dict[str, float] | Path | pd.DataFrame,
    BeforeValidator(_plain),
    Field(
        description='A method ("tmm", "median_of_ratios", "total"), a sample column, a factor for each '
        "sample id, or the file of a table of factors by gene and sample."
    ),
]
ControlFeatures = Annotated[
    Annotated[list[str], Field(min_length=1)] | None,
    BeforeValidator(_ids),
    Field(
        description="Ids of spike-ins or housekeeping genes. The size factors come from these alone.",
        examples=[["ERCC-00002", "ERCC-00003"]],
    ),
]
MinCount = Annotated[
    PositiveFloat | None,
    Field(
        description="Test only genes with this many reads, at the median library size, in as many samples as "
        "the smallest group has.",
        examples=[10],
    ),
]
MinTotal = Annotated[
    NonNegativeFloat,
    Field(description="Genes with a smaller total count are not tested. They keep their row."),
]


def enough_reads(counts: Counts, min_total: float) -> np.ndarray:
    totals = counts.sum(axis=1)
    tested = (totals >= min_total) & (totals > 0)
    if not tested.any():
        raise InputError(
            f"No gene has a total count of {max(min_total, 1):g} or more (the largest is "
            f"{totals.max():g}). Check the counts, or lower min_total."
        )
    return tested


def known_dispersion(likelihood: str, dispersion: float | None) -> float | None:
    if likelihood == "poisson" and dispersion:
        raise InputError("A Poisson likelihood has no dispersion. Leave out one of the two options.")
    return POISSON if likelihood == "poisson" else dispersion


def estimates_size_factors(size_factors: object, genes: int, samples: pd.DataFrame) -> bool:
    from_counts = isinstance(size_factors, str) and size_factors not in samples
    if from_counts and genes == 1:
        raise InputError(
            "Size factors cannot be estimated from a single gene: they would absorb all its changes. Fit "
            "all genes together, or give size_factors."
        )
    return from_counts


def require_intercept(design: Design) -> None:
    if not design.has_intercept:
        raise InputError(
            f"The design {design.formula!r} has no intercept, so its slopes would have to explain each "
            "gene's abundance. Add one or, if a column of numbers stands for groups, put it in C()."
        )


def contrast_rows(spec: ContrastSpec, design: Design, min_fold_change: float) -> dict[str, np.ndarray]:
    contrasts = resolve_contrasts(spec, design)
    for contrast in contrasts:
        if len(contrast.weights) > 1 and min_fold_change > 1:
            raise InputError(
                f"min_fold_change needs a single fold change, and {contrast.name!r} is a joint test. "
                "Compare pairs of levels instead."
            )
    return {each.name: each.weights for each in contrasts}
