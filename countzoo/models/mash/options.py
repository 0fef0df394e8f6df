"""The options of `poisson_mash`."""

from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from countzoo.models.rnaseq.options import MinTotal
from countzoo.settings import Settings


class Options(Settings):
    condition: str | None = Field(None, examples=["condition"])
    """The sample column by which cells are summed. Without it, each sample is a condition."""
    reference: str | None = Field(None, examples=["control"], coerce_numbers_to_str=True)
    """What each condition is compared with: a level of `condition`, "mean" or, by default, "median"."""
    contrast: dict[str, dict[str, float]] | None = Field(None, examples=[{"a vs b": {"a": 1, "b": -1}}])
    """Comparisons to make instead of those with `reference`: named contrasts, each with weights by
    condition that sum to zero."""
    size_factors: str = "tmm"
    """How the summed counts are normalised: a method ("tmm", "median_of_ratios", "total"), or a sample
    column to sum."""
    replicate: str = "auto"
    """The sample column that tells a condition's replicates apart, or "none". With "auto", samples are
    replicates if no condition has more than 20, and otherwise cells."""
    subgroup: str | None = Field(None, examples=["cell_type"])
    """A sample column whose levels each have their own baseline and reference."""
    min_total: MinTotal = 10
    missing: Path | pd.DataFrame | None = Field(None, examples=["missing.csv"])
    """A table with the columns feature and condition, of counts that were not measured."""
    unwanted_factors: NonNegativeInt = 0
    """Factors of unwanted variation, whose loadings are estimated from the cells."""
    unwanted_loadings: Path | pd.DataFrame | None = Field(None, examples=["loadings.csv"])
    """Loadings of unwanted variation, as a table of genes x factors, instead of `unwanted_factors`."""
    learnt_patterns: NonNegativeInt = 5
    """How many principal components the patterns of sharing are learnt from; 0 learns none."""
    canonical_patterns: bool = True
    """Whether the prior has an effect in each condition alone."""
    covariances: Path | dict[str, pd.DataFrame] | None = Field(None, examples=["covariances.csv"])
    """Your own patterns of sharing: matrices one below the other, with their name in the first column and a
    column for each condition. They are used as they are."""
    grid: list[PositiveFloat] | None = Field(None, min_length=1, examples=[[0.04, 0.16, 0.64, 2.56]])
    """The scales that multiply each pattern: variances of natural logs. By default, from the data."""
    noise_floor: bool = True
    """Without replicates, keep the point estimate of a gene's noise at least as large as is typical at its
    abundance."""
    noise_fold_change: Annotated[float, Field(ge=1)] = 1.1
    """Components of the prior whose typical change is at most this count as noise; with 1, none does."""
    point_estimates: bool = False
    """Take each gene's fitted baseline and noise as known, and keep every pattern, as the source does. This
    is quicker, but calls noise in real data."""
    tolerance: PositiveFloat = 1e-4
    """The fit has converged when an iteration raises the ELBO by less than this per gene."""
    max_iterations: PositiveInt = 200
    """Iterations after which the fit is given up as not converged."""
    only_features: list[str] | None = Field(None, min_length=1, examples=[["Irf1", "Stat1"]])
    """Give posteriors for these genes only, as "svi" and "nuts" may need. The prior comes from all."""
    min_fold_change: Annotated[float, Field(ge=1)] = 1.0
    """Test for a change larger than this, such as 1.5, in either direction."""
    goodness_of_fit: NonNegativeInt = 0
    """Simulations for each gene's goodness-of-fit p-value; 0 skips it. Each costs an iteration of the fit."""
