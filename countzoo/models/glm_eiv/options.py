"""The options of `glm_eiv`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self, cast

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from countzoo.data.counts import numeric_column, positive_column
from countzoo.errors import InputError, warn
from countzoo.models.glm_eiv.alternatives import Alternative
from countzoo.models.glm_eiv.declaration import Kind
from countzoo.models.glm_eiv.likelihoods import LIKELIHOODS
from countzoo.models.priors.option import LEARNT, Priors, priors_field
from countzoo.settings import Settings

LikelihoodName = Literal["negative_binomial", "poisson", "gaussian"]
PairKind = Literal["all", "negative_controls", "own_gene", "nearby"]


@dataclass(frozen=True)
class ResponseOptions:
    """Those that gene and guide both have, gathered for one of the two."""

    name: str
    likelihood: str
    dispersion: float | str
    library_size: str | None
    offset: str | None
    zero_inflated: bool = False

    @property
    def kind(self) -> Kind:
        likelihood = LIKELIHOODS[self.likelihood]
        return Kind(
            likelihood, likelihood.has_dispersion and self.dispersion == "per_pair", self.zero_inflated
        )

    @property
    def given_dispersion(self) -> float | None:
        return None if isinstance(self.dispersion, str) else self.dispersion

    def offsets(self, cells: pd.DataFrame) -> np.ndarray:
        total = np.zeros(len(cells))
        if self.library_size:
            total += np.log(positive_column(cells, self.library_size))
        if self.offset:
            total += numeric_column(cells, self.offset)
        return total

    def warn_unless_sized(self) -> None:
        if self.kind.likelihood.counts and not (self.library_size or self.offset):
            warn(
                f"There is no {self.name}_library_size, so all cells are taken to be equally deep. "
                "Deep cells would then look perturbed: name the sample column with each cell's total of "
                f"{self.name} UMIs."
            )


class Options(Settings):
    guides: Path | pd.DataFrame = Field(examples=["guides.csv"])
    """A table with the columns grna and target. A target's guides are summed."""
    pairs: PairKind | Annotated[list[PairKind], Field(min_length=1)] | Path | pd.DataFrame = Field(
        examples=["pairs.csv"]
    )
    """A table with the columns gene and target, whose optional column type can say "negative_control". Or
    the pairs to build: "all", "negative_controls", "own_gene", "nearby", or a list of these."""
    positions: Path | pd.DataFrame | None = Field(None, examples=["positions.csv"])
    """For "nearby" pairs, a table of genes and targets with the columns name, chromosome and position."""
    given_assignments: Path | pd.DataFrame | None = Field(None, examples=["assignments.csv"])
    """A table with the columns cell and grna, which is taken as certain in place of the guide counts."""
    distance: PositiveInt = 500_000
    """How many bases a "nearby" gene may lie from the target."""
    control_targets: list[str] | None = Field(None, examples=[["non-targeting"]])
    """The targets that perturb nothing. By default they are found from the tables' types, or by name."""
    compare_with: Literal["controls", "others"] | None = Field(None, examples=["controls"])
    """Whether a target's cells are compared with the cells of "controls" or with all "others". By default
    with the controls if most cells carry one guide."""
    test: Literal["score", "wald"] | None = Field(None, examples=["score"])
    """With "score", all pairs are tested from one fit a gene and one a target, and only the promising ones
    get the full fit. With "wald" every pair does. The default is "score" if the pairs are "all"."""
    alternative: Alternative = "two_sided"
    """Whether to test for any change ("two_sided"), for a rise ("greater") or for a fall ("less")."""
    per_guide: bool = False
    """Whether each guide is tested on its own, in place of its target."""
    design: str = Field("~ 1", examples=["~ batch + p_mito"])
    """A formula of the covariates, for gene and guide alike."""
    gene_library_size: str | None = Field(None, examples=["gene_n_umis"])
    """The sample column with each cell's total of gene UMIs. Its logarithm is an offset."""
    guide_library_size: str | None = Field(None, examples=["grna_n_umis"])
    """The sample column with each cell's total of guide UMIs. Its logarithm is an offset."""
    gene_offset: str | None = Field(None, examples=["gene_offset"])
    """A sample column that is added to the gene's linear predictor as it stands."""
    guide_offset: str | None = Field(None, examples=["guide_offset"])
    """A sample column that is added to the guide's linear predictor as it stands."""
    gene_likelihood: LikelihoodName = "negative_binomial"
    """The distribution of a gene's readings: "negative_binomial", "poisson" or "gaussian"."""
    guide_likelihood: LikelihoodName = "poisson"
    """The distribution of a target's guide readings: "poisson", "negative_binomial" or "gaussian"."""
    gene_dispersion: PositiveFloat | Literal["per_gene", "per_pair"] | None = Field(
        None, examples=["per_pair"]
    )
    """The gene's 1 / size, or a Gaussian's variance: a number, "per_gene" (estimated once, ignoring the
    perturbation; a negative binomial's default) or "per_pair" (with the other parameters; a Gaussian's)."""
    guide_dispersion: PositiveFloat | Literal["per_pair"] = "per_pair"
    """The guide's 1 / size, or a Gaussian's variance: a number, or "per_pair" to estimate it."""
    form: Literal["background", "zero_inflated"] = "background"
    """Whether unperturbed cells have "background" guide reads, or none ("zero_inflated")."""
    priors: Priors = priors_field("effect")
    cutoff: float = 5.0
    """The guide count from which the thresholding baseline calls a cell perturbed."""
    assignments: bool = False
    """Whether the estimates include a table of the cells that carry each target."""

    @property
    def built_pairs(self) -> list[PairKind]:
        """The kinds of pair to build; none if the pairs are a table."""
        if isinstance(self.pairs, Path | pd.DataFrame):
            return []
        return self.pairs if isinstance(self.pairs, list) else [cast(PairKind, self.pairs)]

    @property
    def _test(self) -> str:
        return self.test or ("score" if "all" in self.built_pairs else "wald")

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self._test == "score" and self.priors.get("effect") == LEARNT:
            raise InputError(
                'The prior "learnt" needs the full fit of every pair, and the score test gives it only to '
                'the promising ones. Give a distribution such as "StudentT(3, 0, 1)", or set test = "wald".'
            )
        if "nearby" in self.built_pairs and self.positions is None:
            raise InputError('The pairs "nearby" need the table positions. Give it, or choose other pairs.')
        if self.compare_with == "controls" and not self._responses()["guide"].kind.likelihood.counts:
            raise InputError(
                'compare_with = "controls" needs to know the control cells. Give guide counts, with another '
                "guide_likelihood, or given_assignments."
            )
        if self.form == "zero_inflated" and self.guide_likelihood == "gaussian":
            raise InputError(
                'A zero-inflated guide needs counts: use guide_likelihood = "poisson" or "negative_binomial".'
            )
        for name, response in self._responses().items():
            if response.likelihood == "poisson" and response.dispersion != "per_pair":
                raise InputError(
                    f"A Poisson has no {name}_dispersion. "
                    f'Remove it, or set {name}_likelihood = "negative_binomial".'
                )
        return self

    def _responses(self) -> dict[str, ResponseOptions]:
        dispersion = self.gene_dispersion or (
            "per_gene" if self.gene_likelihood == "negative_binomial" else "per_pair"
        )
        gene = self.gene_likelihood, dispersion, self.gene_library_size, self.gene_offset
        guide = self.guide_likelihood, self.guide_dispersion, self.guide_library_size, self.guide_offset
        zero_inflated = self.form == "zero_inflated"
        if self.given_assignments is not None:
            # They become guide counts that leave no doubt: none, or very many.
            guide, zero_inflated = ("poisson", "per_pair", None, None), True
        return {
            "gene": ResponseOptions("gene", *gene),
            "guide": ResponseOptions("guide", *guide, zero_inflated=zero_inflated),
        }
