"""What the two-group models share: the first pass, the results table, and the plots."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.design.new_samples import level_codes, new_offsets
from countzoo.errors import InputError, warn
from countzoo.models.methods import MEAN_NULL, library_sentence, margin_sentence
from countzoo.models.two_group.declared import gene_in_new_samples
from countzoo.models.two_group.groups import Groups, read_groups
from countzoo.models.two_group.hypotheses import Hypothesis
from countzoo.models.two_group.options import TwoGroupOptions
from countzoo.models.two_group.pilot import Pilot, first_pass
from countzoo.models.two_group.plots import report_plots
from countzoo.models.two_group.simulate import simulate
from countzoo.protocol import Arrays, Features, Labelled, Model, Plot, Posterior, Problem, Simulation
from countzoo.results.table import LOG2, results_table

_FEW_GENES = 100


@dataclass(frozen=True)
class TwoGroupState:
    groups: Groups
    pilot: Pilot


State = TypeVar("State", bound=TwoGroupState)


class TwoGroupModel(TwoGroupOptions, Model[State], Generic[State]):
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "alternative", "min_fold_change")
    uses_lengths: ClassVar[bool] = True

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

    def _shared_sentences(self, state: State) -> list[str]:
        count = state.pilot.factor_count
        return [
            library_sentence(self.size_factors, self.min_total),
            f"The dispersion was fixed at {self.dispersion:g}." if self.dispersion else "",
            "Size factors were corrected by the centre of the unchanged genes."
            if self.max_size_error
            else "",
            f"Counts were adjusted for hidden factors ({count}) found in the residuals." if count else "",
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
            "size_factor": np.exp(np.atleast_2d(pilot.log_size).mean(axis=0)),
        }
        per_gene = {"log2_cpm": pilot.abundance, "dispersion": pilot.dispersion}
        if pilot.alpha:
            per_gene |= {"trend": pilot.alpha.rate / pilot.alpha.shape, "prior_df": 2 * pilot.alpha.shape}
        unchanged = {
            "log2_size_error": pilot.size_error / LOG2,
            "gene_correlation": pilot.correlation,
            "unwanted_factors": pilot.factor_count,
            "inflation": pilot.inflation,
            "noise_fold_change": np.exp(pilot.resolution(self.noise_fold_change)),
        }
        return {
            "samples": pd.DataFrame(per_sample, pd.Index(groups.samples, name="sample")),
            "dispersions": pd.DataFrame(per_gene, pd.Index(groups.names, name="feature")),
            "unchanged": pd.Series(unchanged, name="value").rename_axis("quantity").to_frame(),
        }

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return report_plots(results, self.estimates(state, posterior, results))

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        posterior = {"log2_fc": draws["change"] / LOG2, "level": draws["level"]}
        return Labelled(
            posterior | ({"dispersion": 1 / draws["alpha"]} if state.pilot.alpha else {}),
            observed={"counts": state.groups.genes.counts[rows].astype(np.int64)},
            dims={"counts": ["sample"]},
            coords={"sample": state.groups.samples},
        )

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        groups, pilot = state.groups, state.pilot
        side = 0.5 - level_codes(samples, groups.factor, groups.pair)
        # The fit's offsets are centred, and the correction of its size factors belongs to its own samples.
        depth = np.log(groups.genes.counts.sum(axis=0)).mean()
        log_size = new_offsets(pilot.log_size + depth, groups.samples, samples, self.size_factors) - depth
        shape = len(groups.names), len(samples)
        units = {"counts": np.broadcast_to(0.0, shape), "log_size": np.broadcast_to(log_size, shape)}
        if not pilot.alpha:
            units["dispersion"] = pilot.dispersion
        if pilot.factors:
            units["hidden_sd"] = pilot.factors.offsets(groups.side).std(axis=1, ddof=1)
        return replace(
            features,
            problem=Problem(gene_in_new_samples, groups.names, units, {"side": side}),
            draws=lambda rows: self.label(state, features.draws(rows), rows).posterior,
        )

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
            most_factors=self.max_unwanted_factors,
            sizes_from_counts=isinstance(self.size_factors, str) and self.size_factors not in data.obs,
            **alpha,
        )
