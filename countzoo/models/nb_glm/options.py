"""The options of `nb_glm`, and whether they suit the data."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat

from countzoo.design.design import Design
from countzoo.errors import InputError, warn
from countzoo.models.nb_glm.outliers import can_be_outlier
from countzoo.models.priors.option import LEARNT, Priors, priors_field
from countzoo.models.rnaseq.options import (
    Contrast,
    ControlFeatures,
    Formula,
    MinCount,
    MinFoldChange,
    MinTotal,
    SizeFactors,
    contrast_rows,
    estimates_size_factors,
    known_dispersion,
)
from countzoo.settings import Settings

_FEW_GENES = 30


class Options(Settings):
    design: Formula
    contrast: Contrast = None
    size_factors: SizeFactors = "tmm"
    control_features: ControlFeatures = None
    min_total: MinTotal = 10
    min_count: MinCount = None
    prior_df: PositiveFloat | Literal["estimate"] = "estimate"
    """The weight of a gene's neighbours in its dispersion, in residual degrees of freedom (a number such
    as 20), or "estimate"."""
    likelihood: Literal["negative_binomial", "poisson"] = "negative_binomial"
    """Use "poisson" only for technical replicates."""
    dispersion: PositiveFloat | None = Field(None, examples=[0.05])
    """One known dispersion for all genes, instead of estimates: variance = mean + dispersion * mean^2."""
    outliers: Literal["keep", "downweight"] = "keep"
    """Whether to "keep" outlying counts at full weight or "downweight" them. Downweighting steadies the
    fold changes but does not mend the error rate: it makes more false calls. For that, use robust_glm."""
    unwanted_factors: NonNegativeInt = 0
    """Hidden factors to estimate from the counts and adjust for."""
    empirical_null: bool | None = Field(None, examples=[True])
    """Widen the tests to the spread that the bulk of the genes shows, which assumes that most are unchanged.
    By default, only with unwanted factors."""
    test: Literal["lrt", "wald"] = "lrt"
    """Under laplace: the likelihood-ratio test ("lrt") or the Wald test ("wald")."""
    moderated: bool | None = Field(None, examples=[False])
    """Under laplace: allow for the dispersion's uncertainty, by F and t in place of chi-square and normal.
    On by default. With false the test is edgeR's likelihood-ratio test, which makes more false calls."""
    min_fold_change: MinFoldChange = 1.0
    priors: Priors = priors_field("effect", "dispersion")

    def _learns(self, key: str, *, bayesian: bool) -> bool:
        """Whether that prior is the one from all genes. `bayesian` is the backend's."""
        return (bayesian or bool(self.priors)) and self.priors.get(key, LEARNT) == LEARNT

    @property
    def _known_dispersion(self) -> float | None:
        return known_dispersion(self.likelihood, self.dispersion)

    @property
    def _widens(self) -> bool:
        return self.unwanted_factors > 0 if self.empirical_null is None else self.empirical_null

    @property
    def _moderates(self) -> bool:
        return self.moderated is not False

    def _check_gene_count(self, genes: int, samples: pd.DataFrame, *, bayesian: bool) -> None:
        """The shared stages learn from many genes, and would otherwise fail without a sign."""
        learnt = {
            "the size factors": not self.control_features
            and estimates_size_factors(self.size_factors, genes, samples),
            "the dispersions": not self._known_dispersion,
            "the empirical null": self._widens,
            "the prior on effects": self._learns("effect", bayesian=bayesian),
        }
        if genes < _FEW_GENES and any(learnt.values()):
            warn(
                f"The number of genes to test, {genes}, is too small to estimate "
                f"{', '.join(name for name in learnt if learnt[name])}. The results may be biased or "
                "overconfident. Fit the whole experiment, and pick genes from its results."
            )

    def _check_unused_options(self, *, bayesian: bool) -> None:
        if self._known_dispersion and "dispersion" in self.priors:
            raise InputError(
                'A dispersion that is given, or fixed by likelihood = "poisson", has no prior. Leave out '
                "that option, or the key 'dispersion' of priors."
            )
        if self.prior_df != "estimate" and self._known_dispersion:
            warn("prior_df had no effect, because the dispersion is given.")
        elif self.prior_df != "estimate" and (bayesian or self.priors):
            warn("prior_df does not set the weight of the dispersions' prior in a Bayesian fit.")
        for option, given in {'test = "wald"': self.test == "wald", "moderated": self.moderated}.items():
            if given and bayesian and not self.priors:
                warn(f'{option} had no effect, because only the backend "laplace" gives p-values.')

    def _contrasts(self, design: Design, extra_columns: int) -> dict[str, np.ndarray]:
        contrasts = contrast_rows(self.contrast, design, self.min_fold_change)
        return {name: np.pad(rows, ((0, 0), (0, extra_columns))) for name, rows in contrasts.items()}

    def _downweights(self, design: np.ndarray) -> bool:
        if self.outliers == "downweight" and not can_be_outlier(design).any():
            warn("Nothing was downweighted: telling an outlier takes at least three replicates in a group.")
            return False
        return self.outliers == "downweight"
