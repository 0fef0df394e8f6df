"""The stages of `glm_eiv`, in order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import check_layout
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.new_samples import new_rows
from countzoo.errors import InputError
from countzoo.models.advice import MISSING_COVARIATE, freer_counts, instead
from countzoo.models.declared import with_effect
from countzoo.models.glm_eiv import estimates, plots
from countzoo.models.glm_eiv.alternatives import one_sided
from countzoo.models.glm_eiv.cell_counts import warn_of_empty
from countzoo.models.glm_eiv.declaration import (
    COEF_SD,
    FLAT,
    LOG_DISPERSION_SD,
    RESPONSES,
    gene_given_states,
    pair,
    pair_with_counts,
)
from countzoo.models.glm_eiv.estimates import Mixtures
from countzoo.models.glm_eiv.known_effects import known_effects
from countzoo.models.glm_eiv.learnt_prior import learn_scale, learnt_prior
from countzoo.models.glm_eiv.negative_controls import warn_unless_calibrated
from countzoo.models.glm_eiv.null_glm import plain_glms
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.pilot import starting_sites
from countzoo.models.glm_eiv.score.screening import Scored, score_pairs, with_scores
from countzoo.models.glm_eiv.screen import Screen, read_screen
from countzoo.models.glm_eiv.separation import warn_of_doubts
from countzoo.models.glm_eiv.simulate import simulate
from countzoo.models.glm_eiv.statuses import STATUSES
from countzoo.models.glm_eiv.summary import summarise_pairs
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.methods import ADJUSTED_P, ADJUSTED_TAILS, GLM_EIV
from countzoo.models.priors.option import LEARNT, prior_for
from countzoo.models.priors.prior import Prior, warn_unless_centred
from countzoo.models.priors.summary import TEST_AND_TAIL
from countzoo.models.starts import with_start
from countzoo.protocol import (
    OK,
    Arrays,
    Features,
    KnownEffects,
    Labelled,
    Methods,
    Model,
    Plot,
    Posterior,
    Problem,
    Simulation,
    Status,
)
from countzoo.results.error_rates import benjamini_hochberg
from countzoo.results.table import results_table


@dataclass(frozen=True)
class State:
    cells: np.ndarray
    screen: Screen
    design: Design
    offsets: Arrays
    vagueness: float
    status: np.ndarray
    """Of every pair before the full fit."""
    readings: dict[str, Arrays]
    """This and the next two have a row for each pair that is `fitted`."""
    plain: dict[str, Arrays]
    start: Arrays
    effect_scale: float | None = None
    """Of the prior on effects, if that was learnt."""
    scored: Scored | None = None
    """Under the score test, which took the pairs that are "ok"."""

    @property
    def fitted(self) -> np.ndarray:
        """Whether each pair gets the full fit."""
        fitted = self.status == OK
        if self.scored:
            fitted[fitted] = self.scored.promising
        return fitted


class GLMEIV(Options, Model[State]):
    """Single-cell CRISPR screens: a target's effect on a gene, not knowing which cells were perturbed."""

    name: ClassVar[str] = "glm_eiv"
    backends: ClassVar[tuple[str, ...]] = ("em", "laplace", "svi", "nuts", "gibbs", "mcem", "pyro")
    statuses: ClassVar[dict[str, Status]] = STATUSES
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("cutoff", "alternative")
    data_options: ClassVar[tuple[str, ...]] = ("guides", "pairs", "positions", "given_assignments")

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
        responses["gene"].warn_unless_sized()
        if self.given_assignments is None:
            responses["guide"].warn_unless_sized()
        if chosen := prior_for(self.priors, "effect"):
            warn_unless_centred(chosen)
        screen = read_screen(data, self)
        status = screen.statuses()
        if screen.guide_cells is not None:
            warn_of_empty(screen.guide_cells, screen.target_cells, screen.pairs["target"])

        cells, vagueness = data.obs_names.to_numpy(str), 1.0 if bayesian or self.priors else FLAT
        state = State(cells, screen, design, offsets, vagueness, status, readings={}, plain={}, start={})
        self._check_alternative(state)
        if self._test == "score":
            status, scored = score_pairs(self, screen, status, self._shared(state, FLAT, None))
            state = replace(state, status=status, scored=scored)

        readings, plain = {}, {}
        controls = {} if screen.weights is None else {"gene": screen.weights.controls}
        for name, rows in zip(RESPONSES, (screen.genes, screen.targets), strict=True):
            readings[name], plain[name] = plain_glms(
                responses[name], rows[state.fitted], offsets[name], covariates, controls.get(name)
            )
        state = replace(state, readings=readings, plain=plain)
        state = replace(state, start=starting_sites(self.problem(state), plain))
        if self.priors.get("effect") == LEARNT:
            return replace(state, effect_scale=learn_scale(self.problem(state)))
        return state

    def problem(self, state: State) -> Problem:
        fitted, screen = state.fitted, state.screen
        units: dict[str, dict[str, Any]] = {
            "gene": state.readings["gene"] | {"values": screen.genes[fitted]},
            "guide": state.readings["guide"] | {"values": screen.targets[fitted]},
        }
        if screen.weights is not None:
            units["gene"]["weights"] = screen.weights[fitted]
        pairs, shared = screen.pairs[fitted], self._shared(state, state.vagueness, self._effect_prior(state))
        names = (pairs["gene"] + ":" + pairs["target"]).to_numpy(str)
        return Problem(pair, names, units, shared, state.start, updates=Pair, has_priors=bool(self.priors))

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        problem, pairs, fitted = self.problem(state), state.screen.pairs, state.fitted
        self._check_alternative(state)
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
        for flag in ("inflated_dispersion", "rests_on_few"):
            table[flag] = table[flag] == 1
        if state.scored:
            table = with_scores(table, state.status == OK, state.scored, self)
        elif self.alternative != "two_sided":
            p_value = one_sided(table["p_value"].to_numpy(), table["log2_fc"].to_numpy(), self.alternative)
            table = table.assign(p_value=p_value, fdr=benjamini_hochberg(p_value))
        warn_of_doubts(table[state.status == OK], len(state.cells))
        table = table.join(pairs.drop(columns=["gene", "target"]))
        warn_unless_calibrated(table)
        return table

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        units = self.problem(state).units
        observed = {name: np.asarray(units[name]["values"][rows]) for name in RESPONSES}
        dims = {name: ["cell"] for name in (*RESPONSES, "gene_guide")} | {"perturbed": ["cell", "value"]}
        dims |= {f"{name}_coef": ["coefficient"] for name in RESPONSES}
        coords = {"cell": state.cells, "coefficient": state.design.coefficients}
        return Labelled(estimates.in_user_terms(draws, state.design), observed, dims, coords)

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        readings = {name: dict(features.problem.units[name]) for name in RESPONSES}
        counts = {name: own.pop("values") for name, own in readings.items()}
        problem = replace(features.problem, declaration=pair_with_counts, units=readings | {"counts": counts})
        return with_start(with_effect(problem, lambda sites: sites["gene_coef"][..., -1]))

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        states = samples.get("perturbed")
        if states is None or states.isna().any() or not states.isin([0, 1]).all():
            raise InputError(
                "To predict a gene, the sheet must say of each cell whether it carries the target. Give it a "
                "column 'perturbed', with 1 or 0 in every row."
            )
        problem, unseen = features.problem, np.zeros((len(features.converged), len(samples)))
        shared = problem.shared | {
            "perturbed": states.to_numpy(int),
            "offsets": {"gene": self._responses()["gene"].offsets(samples), "guide": np.zeros(len(samples))},
            "covariates": new_rows(state.design, samples).T,
        }
        units = {name: problem.units[name] | {"values": unseen} for name in RESPONSES}
        units["gene"].pop("weights", None)
        return replace(features, problem=Problem(gene_given_states, problem.names, units, shared))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        responses = self._responses().values()
        weak = f"nearly flat (normal with sd {COEF_SD:g} on the link scale"
        weak += ")" if self.needs_counts else ", for a Gaussian times the readings' root mean square)"
        priors = {"effects": weak, "other coefficients": weak, "the share of perturbed cells": "uniform"}
        for response in (each for each in responses if each.kind.free_dispersion):
            priors[f"the {response.name}'s dispersion"] = (
                f"log-normal with sd {LOG_DISPERSION_SD:g} about its estimate without the perturbation"
            )
        if chosen := self._effect_prior(state):
            origin = ", with a scale learnt from the pairs" if state.effect_scale else ""
            priors["effects"] = f"{chosen.text} for each tested log2 fold change{origin}"
        return dict.fromkeys(priors, "flat") if state.vagueness == FLAT else priors

    def with_one_posterior(self) -> Self:
        return self if self.priors else self.model_copy(update={"priors": {"effect": "flat"}})

    def known_effects(
        self,
        candidates: Mapping[str, Model],
        data: AnnData,
        share: float,
        sd: float,
        blocks: list[str] | None,
    ) -> KnownEffects:
        return known_effects(candidates, data, share, sd, blocks)

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        problem, pairs = self.problem(state), results[state.fitted]
        found = {"parameters": estimates.parameters(problem, posterior, pairs, state.design)}
        if state.screen.guide_cells is not None and state.screen.target_cells is not None:
            found["guides"] = state.screen.guide_cells.set_index("grna")
            found["targets"] = state.screen.target_cells.set_index("target")
        if self.assignments:
            found["assignments"] = estimates.assignments(
                self._mixtures(state, posterior, results), state.cells
            )
        return found

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        names = {"negative_binomial": "negative binomial", "poisson": "Poisson", "gaussian": "Gaussian"}
        unperturbed = "background" if self.form == "background" else "no"
        of_unknown_cells = [
            "Each pair of a gene and a guide target followed a GLM with errors in variables (GLM-EIV), in "
            "which it is unknown whether a cell was perturbed.",
            f"The gene was {names[self.gene_likelihood]} and the guide {names[self.guide_likelihood]}, "
            f"both with the covariates {self.design}; unperturbed cells had {unperturbed} guide reads.",
        ]
        of_given_cells = [
            f"Each pair of a gene and a guide target followed a {names[self.gene_likelihood]} GLM with the "
            f"covariates {self.design}, in which each cell's guides were taken as known."
        ]
        of_full_fits = [
            "" if bayesian or self.priors else "Effects were tested by Wald's test.",
            TEST_AND_TAIL if self.priors else ADJUSTED_TAILS if bayesian else ADJUSTED_P,
        ]
        of_scores = [
            "Effects were tested by the model's score test, with the cells permuted as the null distribution "
            "and its tails from a saddlepoint approximation.",
            f"The {state.fitted.sum():,} most promising pairs were fitted in full, and the other effects "
            "were estimated from their scores.",
            ADJUSTED_P,
        ]
        sentences = [
            *(of_unknown_cells if self.given_assignments is None else of_given_cells),
            "A target's cells were compared with all other cells."
            if state.screen.weights is None
            else "A target's cells were compared with control cells: each cell was weighted by its "
            "probability of carrying the target or a control, and no other target.",
            *(of_scores if state.scored else of_full_fits),
            "" if self.alternative == "two_sided" else f"The alternative was one-sided ({self.alternative}).",
        ]
        return Methods(sentences, (GLM_EIV,))

    def more_room(self, misfits: list[str]) -> list[str]:
        sides = [side for side in ("gene", "guide") if any(check.endswith(side) for check in misfits)]
        tries = [each for side in sides for each in freer_counts(self, f"{side}_")]
        if "guide" in sides:
            tries += instead(self, "form", "zero_inflated", "background")
        return [*tries, MISSING_COVARIATE]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        mixtures = self._mixtures(state, posterior, results) if self.given_assignments is None else iter(())
        yield from plots.report_plots(results, mixtures, self.cutoff)
        if state.screen.guide_cells is not None and state.screen.target_cells is not None:
            yield plots.cells_plot(state.screen.guide_cells, state.screen.target_cells)

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 20, samples or 5000)

    def _mixtures(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Mixtures:
        tested = state.status == OK
        if not state.scored:
            return estimates.guide_mixtures(self.problem(state), posterior, results[tested])
        targets, guides = results["contrast"][tested], state.screen.targets[tested]
        return estimates.mixtures_without_genes(targets, guides, state.scored.membership)

    def _check_alternative(self, state: State) -> None:
        if self.alternative != "two_sided" and self._test == "wald" and state.vagueness != FLAT:
            raise InputError(
                f'alternative = "{self.alternative}" needs p-values, and a posterior gives lfsr, which is '
                'one-sided already. Remove it, or set test = "score".'
            )

    def _shared(self, state: State, vagueness: float, effect_prior: Prior | None) -> dict[str, Any]:
        """The declaration's arguments that are the same for all pairs."""
        return {
            "kinds": {name: response.kind for name, response in self._responses().items()},
            "offsets": state.offsets,
            "covariates": np.ascontiguousarray(state.design.matrix.T),
            "vagueness": np.float64(vagueness),
            "effect_prior": effect_prior,
        }

    def _effect_prior(self, state: State) -> Prior | None:
        return learnt_prior(state.effect_scale) if state.effect_scale else prior_for(self.priors, "effect")
