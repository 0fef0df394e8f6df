"""The options for size factors and the low-count filter, which every RNA-seq model shares."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat

from countzoo.errors import InputError

SizeFactors = Annotated[
    str | dict[str, float] | Path | pd.DataFrame,
    Field(
        description='A method ("tmm", "median_of_ratios", "total"), a sample column, a factor for each '
        "sample id, or the file of a table of factors by gene and sample."
    ),
]
MinTotal = Annotated[
    NonNegativeFloat,
    Field(description="Genes with a smaller total count are not tested. They keep their row."),
]


def enough_reads(counts: np.ndarray, min_total: float) -> np.ndarray:
    totals = counts.sum(axis=1)
    tested = (totals >= min_total) & (totals > 0)
    if not tested.any():
        raise InputError(
            f"No gene has a total count of {max(min_total, 1):g} or more (the largest is "
            f"{totals.max():g}). Check the counts, or lower min_total."
        )
    return tested
