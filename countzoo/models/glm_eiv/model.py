"""The stages of `glm_eiv`, in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import check_layout
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.errors import InputError
from countzoo.models.advice import MISSING_COVARIATE, freer_counts, instead
from countzoo.models.glm_eiv import estimates, plots
from countzoo.models.glm_eiv.declaration import FLAT, RESPONSES, pair
from countzoo.models.glm_eiv.null_glm import plain_glms
from countzoo.models.glm_eiv.options import Options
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


class GLMEIV(Options, Model[State]):
    """Single-cell CRISPR screens: a target's effect on a gene, not knowing which cells were perturbed."""

    name: ClassVar[str] = "glm_eiv"
    backends: ClassVar[tuple[str, ...]] = ("em", "laplace", "svi", "nuts", "gibbs", "mcem", "pyro")
    statuses: ClassVar[dict[str, Status]] = STATUSES
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("cutoff",)
    data_options: ClassVar[tuple[str, ...]] = ("guides", "pairs")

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
        columns, descriptions = summarise_pairs(problem, posterior, state.plain, self.cutoff)
        table = results_table(
            pairs["gene"].to_numpy(),
            fitted,
            posterior,
            columns,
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
        return Labelled(estimates.in_user_terms(draws, state.design), observed, dims, coords)

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        problem, pairs = self.problem(state), results[state.status == OK]
        found = {"parameters": estimates.parameters(problem, posterior, pairs, state.design)}
        if self.assignments:
            found["assignments"] = estimates.assignments(problem, posterior, pairs, state.cells)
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
            results, estimates.guide_mixtures(self.problem(state), posterior, pairs), self.cutoff
        )

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 20, samples or 5000)
