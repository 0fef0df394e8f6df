"""The stages that `nb_mixed` and `threshold_mixed` share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.design import Design
from countzoo.design.random_terms import RandomDesign, build_mixed_design
from countzoo.errors import warn
from countzoo.models.advice import MISSING_COVARIATE
from countzoo.models.methods import ADJUSTED_P, ADJUSTED_TAILS
from countzoo.models.mixed import components, plots, zero_groups
from countzoo.models.mixed.declaration import INTEGRATED, Priors, mixed_gene
from countzoo.models.mixed.moderated import moderated_tests
from countzoo.models.mixed.options import Options
from countzoo.models.mixed.pilot import pilot_fit
from countzoo.models.mixed.satterthwaite import SmallSampleTests
from countzoo.models.mixed.state import State, Study, VariancePrior
from countzoo.models.mixed.updates import Updates
from countzoo.models.mixed.variance_prior import learn_variance_prior
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.protocol import OK, ZERO_GROUP, Arrays, Features, Labelled, Model, Plot, Posterior, Problem
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.effects import sampled_contrast, wald_test
from countzoo.results.table import LOG2, results_table

MixedState = TypeVar("MixedState", bound=State)

_WEAK_SD = 20.0


class MixedModel(Options, Model[MixedState], Generic[MixedState]):
    """A subclass's `prepare` finds the counts and their sizes, between `_designs` and `_piloted`."""

    backends: ClassVar[tuple[str, ...]] = ("laplace", "mcem", "svi", "nuts", "pyro")
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "test")
    fixed_model: ClassVar[str]
    """The same model without random terms."""
    abundance: ClassVar[str]
    """The result column that says how much a gene is expressed."""

    def problem(self, state: MixedState) -> Problem:
        study, bayesian = state.study, state.bayesian
        shared = {"layout": study.layout(), "priors": self._priors(study.random, bayesian=bayesian)}
        names, integrated = study.features[study.tested], () if bayesian else (INTEGRATED,)
        return Problem(mixed_gene, names, state.units(), shared, state.start, Updates, integrated)

    def summarise(self, state: MixedState, posterior: Posterior) -> pd.DataFrame:
        study, design = state.study, state.study.design
        per_gene = {self.abundance: self._abundance(state, posterior)}
        per_gene |= components.spread_columns(study.random, posterior)
        contrasts = resolve_contrasts(self.contrast, design)
        tests = self._tests(state, posterior, [contrast.weights for contrast in contrasts])
        tables = []
        for contrast, columns in zip(contrasts, tests, strict=True):
            unbounded = zero_groups.unbounded(study.empty, design.matrix, contrast.weights)
            status = {"status": np.where(unbounded, ZERO_GROUP, OK)}
            estimates = zero_groups.with_open_intervals(columns, unbounded) | per_gene | status
            table = results_table(study.features, study.tested, posterior, estimates, contrast=contrast.name)
            tables.append(table.assign(direction=contrast.direction))
        return pd.concat(tables, ignore_index=True)

    def _tests(self, state: MixedState, posterior: Posterior, contrasts: list[np.ndarray]) -> list[Arrays]:
        if posterior.approximate:
            return list(map(SmallSampleTests.of_guide(state, posterior.draws).as_posterior, contrasts))
        if not (mode := posterior.mode):
            return [sampled_contrast(posterior.draws["coef"], each) for each in contrasts]
        if self.test == "wald":
            return [wald_test(mode.values["coef"] @ each.T, each @ mode.roots["coef"]) for each in contrasts]
        if state.study.variance_prior:
            return moderated_tests(state, self._priors(state.study.random, bayesian=False), mode, contrasts)
        return list(map(SmallSampleTests.at_mode(state, mode).test, contrasts))

    def features(self, state: MixedState, posterior: Posterior, units: Features) -> Features:
        # REML's term stands in for the integral over the coefficients, which leave-one-out does itself.
        shared = units.problem.shared
        shared = shared | {"priors": shared["priors"]._replace(restricted=False)}
        return replace(units, problem=replace(units.problem, shared=shared))

    def label(self, state: MixedState, draws: Arrays, rows: np.ndarray) -> Labelled:
        study, coef = state.study, draws["coef"].astype(float) / LOG2
        contrasts = resolve_contrasts(self.contrast, study.design)
        single = {each.name: each.weights[0] for each in contrasts if len(each.weights) == 1}
        posterior = {
            "coef": coef @ study.design.basis.T,
            "effects": components.user_effects(study.random, draws["effects"]),
            **components.spreads(study.random, draws),
        }
        if "background" in draws:
            posterior["background"] = draws["background"]
        if single:
            posterior["log2_fc"] = coef @ np.array(list(single.values())).T
        axes = {
            "coef": ("coefficient", study.design.coefficients),
            "log2_fc": ("contrast", list(single)),
            "effects": ("effect", components.effect_names(study.random)),
            "sd": ("random_column", study.random.column_names()),
            "correlation": ("random_pair", components.pair_names(study.random)),
            "counts": ("sample", study.samples),
        }
        return Labelled(
            posterior,
            observed={"counts": study.data["counts"][rows].astype(np.int64)},
            dims={site: [axis] for site, (axis, _) in axes.items()},
            coords=dict(axes.values()),
        )

    def estimates(
        self, state: MixedState, posterior: Posterior, results: pd.DataFrame
    ) -> dict[str, pd.DataFrame]:
        return components.gene_tables(state, posterior)

    def _mixed_sentences(self, *, bayesian: bool) -> list[str]:
        effects = "Random effects were normal, and each gene had its own dispersion and variances."
        if shares := self._shares(bayesian=bayesian):
            effects += (
                " Their logarithms had a joint t prior about a trend in abundance, learnt from all genes."
            )
        if self.wishart_df:
            effects += " Their covariances had an inverse-Wishart prior."
        if bayesian:
            return [effects, ADJUSTED_TAILS]
        freedom = "with Satterthwaite's degrees of freedom"
        if self.test == "wald":
            freedom = "for large samples"
        elif shares:
            freedom = "with moderated standard errors and degrees of freedom"
        return [
            effects,
            f"The effects were integrated out of the {'restricted ' if self.reml else ''}likelihood.",
            f"Contrasts were tested by Wald's test {freedom}.",
            ADJUSTED_P,
        ]

    def more_room(self, misfits: list[str]) -> list[str]:
        return [*super().more_room(misfits), MISSING_COVARIATE]

    def plots(self, state: MixedState, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        yield from contrast_plots(results, self.abundance)
        yield from plots.variance_plots(results, self.abundance, state.study.random.column_names())

    @abstractmethod
    def _abundance(self, state: MixedState, posterior: Posterior) -> np.ndarray: ...

    def _priors(self, random: RandomDesign, *, bayesian: bool) -> Priors:
        return Priors(bayesian, self.reml and not bayesian, self._wishart(random, bayesian), background=None)

    def _designs(self, samples: pd.DataFrame, *, bayesian: bool) -> tuple[Design, RandomDesign]:
        factors = named_factors(self.contrast)
        design, random = build_mixed_design(self.design, samples, factors, fixed_model=self.fixed_model)
        # A mistake in these should not wait for the fit.
        resolve_contrasts(self.contrast, design)
        self._wishart(random, bayesian)
        self._shares(bayesian=bayesian)
        for group, levels in random.levels.items():
            if len(levels) < 3:
                warn(
                    f"{group!r} has only {len(levels)} levels, which say little about their variance. "
                    "Effects that vary between the levels have wide intervals, and their p-values are rough."
                )
        return design, random

    @staticmethod
    def _weak_precision(design: Design, *, bayesian: bool) -> np.ndarray:
        return np.eye(len(design.basis)) / (_WEAK_SD if bayesian else FREE_SCALE) ** 2

    def _variance_prior(self, study: Study, *, bayesian: bool) -> VariancePrior | None:
        if not self._shares(bayesian=bayesian):
            return None
        return learn_variance_prior(study, self._priors(study.random, bayesian=False))

    @staticmethod
    def _piloted(study: Study, *, bayesian: bool) -> State:
        return State(study, *pilot_fit(study.layout(), study.units()), bayesian)
