"""What the two-group models share: their options, the first pass, and the results table."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from pydantic import Field, PositiveFloat

from countzoo.design.contrasts import ContrastSpec
from countzoo.errors import InputError, warn
from countzoo.models.methods import MEAN_NULL, library_sentence, margin_sentence
from countzoo.models.rnaseq.options import MinTotal, SizeFactors
from countzoo.models.two_group.groups import Groups, read_groups
from countzoo.models.two_group.hypotheses import Alternative, Hypothesis
from countzoo.models.two_group.pilot import Pilot, first_pass
from countzoo.models.two_group.simulate import simulate
from countzoo.protocol import Arrays, Model, Posterior, Simulation
from countzoo.results.table import LOG2, results_table

_FEW_GENES = 100


@dataclass(frozen=True)
class TwoGroupState:
    groups: Groups
    pilot: Pilot


State = TypeVar("State", bound=TwoGroupState)


class TwoGroupModel(Model[State]):
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "alternative", "min_fold_change")
    uses_lengths: ClassVar[bool] = True

    contrast: ContrastSpec = Field(examples=[["group", "treated", "control"]])
    """[factor, tested, reference]. Samples at the factor's other levels are left out."""
    alternative: Alternative = "two_sided"
    """Look for changes either way ("two_sided"), or only for a "greater" or a "less" mean when tested."""
    min_fold_change: Annotated[float, Field(ge=1)] = 1.0
    """Test for a fold change larger than this, such as 1.5."""
    size_factors: SizeFactors = "tmm"
    min_total: MinTotal = 10
    dispersion: PositiveFloat | None = Field(None, examples=[0.05])
    """One known dispersion for all genes, instead of a prior: variance = mean + dispersion * mean^2."""
    max_size_error: Annotated[float, Field(ge=0, le=1)] = 0.2
    """If the unchanged genes differ between the groups, by a log ratio up to this, it is taken for an error
    in the size factors and removed. 0 trusts the size factors."""
    empirical_null: bool = True
    """Widen the likelihoods if the unchanged genes scatter more than they should and are correlated."""
    noise_fold_change: Annotated[float, Field(ge=1)] | None = Field(None, examples=[1.1])
    """A fold change this small is not told from none. By default, a well-measured gene's standard error."""

    @abstractmethod
    def _columns(self, state: State, posterior: Posterior, hypothesis: Hypothesis) -> Arrays: ...

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        groups, pilot = state.groups, state.pilot
        direction = groups.direction(self.contrast)
        return results_table(
            groups.features,
            groups.tested,
            posterior,
            self._columns(state, posterior, Hypothesis(self.alternative, self.min_fold_change, direction)),
            contrast=" vs ".join(groups.pair[::direction]),
            descriptions={
                "log2_cpm": pilot.abundance,
                "dispersion": pilot.dispersion,
                "unshrunk_log2_fc": direction * pilot.estimate / LOG2,
            },
        )

    def _shared_sentences(self) -> list[str]:
        return [
            library_sentence(self.size_factors, self.min_total),
            f"The dispersion was fixed at {self.dispersion:g}." if self.dispersion else "",
            "Size factors were corrected by the centre of the unchanged genes."
            if self.max_size_error
            else "",
            "Likelihoods were widened if unchanged genes scattered too much." if self.empirical_null else "",
            margin_sentence(self.min_fold_change),
            "" if self.alternative == "two_sided" else f"The alternative was one-sided ({self.alternative}).",
            MEAN_NULL,
        ]

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        groups, pilot = state.groups, state.pilot
        per_sample = {
            "group": np.where(groups.side > 0, *groups.pair),
            "library_size": groups.genes.counts.sum(axis=0),
            "size_factor": np.exp(np.atleast_2d(pilot.genes.log_size).mean(axis=0)),
        }
        per_gene = {"log2_cpm": pilot.abundance, "dispersion": pilot.dispersion}
        if pilot.alpha:
            per_gene |= {"trend": pilot.alpha.rate / pilot.alpha.shape, "prior_df": 2 * pilot.alpha.shape}
        unchanged = {
            "log2_size_error": pilot.size_error / LOG2,
            "gene_correlation": pilot.correlation,
            "inflation": pilot.inflation,
            "noise_fold_change": np.exp(pilot.resolution(self.noise_fold_change)),
        }
        return {
            "samples": pd.DataFrame(per_sample, pd.Index(groups.samples, name="sample")),
            "dispersions": pd.DataFrame(per_gene, pd.Index(groups.names, name="feature")),
            "unchanged": pd.Series(unchanged, name="value").rename_axis("quantity").to_frame(),
        }

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 2000, samples or 10)

    def _first_pass(self, data: AnnData, dispersion: float | None, **alpha: Any) -> tuple[Groups, Pilot]:
        groups = read_groups(data, self.contrast, self.size_factors, self.min_total)
        if (count := len(groups.names)) < 2:
            raise InputError(f"{self.name} learns its prior from many genes, and only one has enough reads.")
        if count < _FEW_GENES:
            warn(
                f"The priors were learnt from only {count} genes, so the results may be overconfident. Fit "
                "the whole experiment, and pick genes from its results."
            )
        return groups, first_pass(
            groups.genes,
            dispersion=dispersion,
            max_size_error=self.max_size_error,
            empirical_null=self.empirical_null,
            sizes_from_counts=isinstance(self.size_factors, str) and self.size_factors not in data.obs,
            **alpha,
        )
