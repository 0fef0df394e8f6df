"""The options of `glm_eiv`, and its stages in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from pydantic import Field, PositiveFloat, model_validator

from countzoo.data.counts import check_layout
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.errors import InputError
from countzoo.models.advice import MISSING_COVARIATE, freer_counts, instead
from countzoo.models.glm_eiv import plots, tables
from countzoo.models.glm_eiv.declaration import FLAT, RESPONSES, pair
from countzoo.models.glm_eiv.null_glm import plain_glms
from countzoo.models.glm_eiv.options import ResponseOptions
from countzoo.models.glm_eiv.pilot import starting_sites
from countzoo.models.glm_eiv.screen import Screen, read_screen
from countzoo.models.glm_eiv.separation import warn_of_doubts
from countzoo.models.glm_eiv.simulate import simulate
from countzoo.models.glm_eiv.statuses import STATUSES
from countzoo.models.glm_eiv.summary import summarise_pairs
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.methods import ADJUSTED_P, ADJUSTED_TAILS, GLM_EIV
from countzoo.protocol import (
    OK,
    Arrays,
    Labelled,
    Methods,
    Model,
    Plot,
    Posterior,
    Problem,
    Simulation,
    Status,
)
from countzoo.results.table import results_table

LikelihoodName = Literal["negative_binomial", "poisson", "gaussian"]


@dataclass(frozen=True)
class State:
    cells: np.ndarray
    screen: Screen
    design: Design
    offsets: Arrays
    vagueness: float
    status: np.ndarray
    """Of every pair before the fit. Those that are "ok" have a row in the arrays below."""
    readings: dict[str, Arrays]
    plain: dict[str, Arrays]
    start: Arrays


class GLMEIV(Model[State]):
    """Single-cell CRISPR screens: a target's effect on a gene, not knowing which cells were perturbed."""

    name: ClassVar[str] = "glm_eiv"
    backends: ClassVar[tuple[str, ...]] = ("em", "laplace", "svi", "nuts", "gibbs", "mcem", "pyro")
    statuses: ClassVar[dict[str, Status]] = STATUSES
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("cutoff",)
    data_options: ClassVar[tuple[str, ...]] = ("guides", "pairs")

    guides: Path | pd.DataFrame = Field(examples=["guides.csv"])
    """A table with the columns grna and target. A target's guides are summed."""
    pairs: Path | pd.DataFrame = Field(examples=["pairs.csv"])
    """A table with the columns gene and target. An optional column type can say "negative_control"."""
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
    cutoff: float = 5.0
    """The guide count from which the thresholding baseline calls a cell perturbed."""
    assignments: bool = False
    """Whether the estimates include a table of the cells that carry each target."""

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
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

    @property
    def needs_counts(self) -> bool:
        return "gaussian" not in (self.gene_likelihood, self.guide_likelihood)

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        check_layout(data)
        design = build_design(self.design, data.obs)
        if not design.has_intercept:
            raise InputError(
                f"The design {self.design!r} has no intercept, and glm_eiv needs one. Remove the 0 or -1."
            )
        responses, covariates = self._responses(), np.ascontiguousarray(design.matrix.T)
        offsets = {name: response.offsets(data.obs) for name, response in responses.items()}
        counted = [response.kind.likelihood.counts for response in responses.values()]
        screen = read_screen(data, self.guides, self.pairs, counts=counted)
        status = screen.statuses()

        readings, plain = {}, {}
        for name, rows in zip(RESPONSES, (screen.genes, screen.targets), strict=True):
            readings[name], plain[name] = plain_glms(
                responses[name], rows[status == OK], offsets[name], covariates
            )
        cells, vagueness = data.obs_names.to_numpy(str), 1.0 if bayesian else FLAT
        state = State(cells, screen, design, offsets, vagueness, status, readings, plain, start={})
        return replace(state, start=starting_sites(self.problem(state), plain))

    def problem(self, state: State) -> Problem:
        fitted, screen = state.status == OK, state.screen
        units = {
            "gene": state.readings["gene"] | {"values": screen.genes[fitted]},
            "guide": state.readings["guide"] | {"values": screen.targets[fitted]},
        }
        shared = {
            "kinds": {name: response.kind for name, response in self._responses().items()},
            "offsets": state.offsets,
            "covariates": np.ascontiguousarray(state.design.matrix.T),
            "vagueness": np.float64(state.vagueness),
        }
        names = (screen.pairs["gene"] + ":" + screen.pairs["target"]).to_numpy(str)[fitted]
        return Problem(pair, names, units, shared, state.start, updates=Pair)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        problem, pairs, fitted = self.problem(state), state.screen.pairs, state.status == OK
        estimates, descriptions = summarise_pairs(problem, posterior, state.plain, self.cutoff)
        table = results_table(
            pairs["gene"].to_numpy(),
            fitted,
            posterior,
            estimates,
            contrast=pairs["target"].to_numpy(),
            descriptions=descriptions,
            unfitted=state.status,
        )
        table["inflated_dispersion"] = table["inflated_dispersion"] == 1
        warn_of_doubts(problem.names, table[fitted], len(state.cells))
        return table.join(pairs.drop(columns=["gene", "target"]))

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        units = self.problem(state).units
        observed = {name: np.asarray(units[name]["values"][rows]) for name in RESPONSES}
        dims = {name: ["cell"] for name in (*RESPONSES, "gene_guide")} | {"perturbed": ["cell", "value"]}
        dims |= {f"{name}_coef": ["coefficient"] for name in RESPONSES}
        coords = {"cell": state.cells, "coefficient": state.design.coefficients}
        return Labelled(tables.in_user_terms(draws, state.design), observed, dims, coords)

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        problem, pairs = self.problem(state), results[state.status == OK]
        found = {"parameters": tables.parameters(problem, posterior, pairs, state.design)}
        if self.assignments:
            found["assignments"] = tables.assignments(problem, posterior, pairs, state.cells)
        return found

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        names = {"negative_binomial": "negative binomial", "poisson": "Poisson", "gaussian": "Gaussian"}
        unperturbed = "background" if self.form == "background" else "no"
        sentences = [
            "Each pair of a gene and a guide target followed a GLM with errors in variables (GLM-EIV), in "
            "which it is unknown whether a cell was perturbed.",
            f"The gene was {names[self.gene_likelihood]} and the guide {names[self.guide_likelihood]}, "
            f"both with the covariates {self.design}; unperturbed cells had {unperturbed} guide reads.",
            "" if bayesian else "Effects were tested by Wald's test.",
            ADJUSTED_TAILS if bayesian else ADJUSTED_P,
        ]
        return Methods(sentences, (GLM_EIV,))

    def more_room(self, misfits: list[str]) -> list[str]:
        sides = [side for side in ("gene", "guide") if any(check.endswith(side) for check in misfits)]
        tries = [each for side in sides for each in freer_counts(self, f"{side}_")]
        if "guide" in sides:
            tries += instead(self, "form", "zero_inflated", "background")
        return [*tries, MISSING_COVARIATE]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        pairs = results[state.status == OK]
        return plots.report_plots(
            results, tables.guide_mixtures(self.problem(state), posterior, pairs), self.cutoff
        )

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 20, samples or 5000)

    def _responses(self) -> dict[str, ResponseOptions]:
        dispersion = self.gene_dispersion or (
            "per_gene" if self.gene_likelihood == "negative_binomial" else "per_pair"
        )
        gene = self.gene_likelihood, dispersion, self.gene_library_size, self.gene_offset
        guide = self.guide_likelihood, self.guide_dispersion, self.guide_library_size, self.guide_offset
        return {
            "gene": ResponseOptions("gene", *gene),
            "guide": ResponseOptions("guide", *guide, zero_inflated=self.form == "zero_inflated"),
        }
