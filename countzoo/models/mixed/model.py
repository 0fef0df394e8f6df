"""The stages that `nb_mixed` and `threshold_mixed` share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.design import Design
from countzoo.design.random_terms import RandomDesign, build_mixed_design
from countzoo.errors import warn
from countzoo.models.advice import MISSING_COVARIATE
from countzoo.models.declared import with_contrast
from countzoo.models.methods import ADJUSTED_P, ADJUSTED_TAILS
from countzoo.models.mixed import components, plots, zero_groups
from countzoo.models.mixed.averaged import averaged_posterior
from countzoo.models.mixed.chosen_priors import in_place_of_normal, starting_values
from countzoo.models.mixed.declaration import INTEGRATED, OnVariances, Priors, mixed_gene
from countzoo.models.mixed.moderated import moderated_tests
from countzoo.models.mixed.new_samples import in_new_samples, slopes_design
from countzoo.models.mixed.options import Options
from countzoo.models.mixed.pilot import pilot_fit
from countzoo.models.mixed.pooling import can_be_pooled, pooled_state
from countzoo.models.mixed.satterthwaite import SmallSampleTests
from countzoo.models.mixed.state import State, Study, VariancePrior
from countzoo.models.mixed.updates import Updates
from countzoo.models.mixed.variance_prior import learn_variance_prior
from countzoo.models.priors.contrasts import tested_rows
from countzoo.models.priors.option import FLAT, LEARNT, in_words, prior_for
from countzoo.models.priors.prior import Prior, warn_unless_centred
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.protocol import OK, ZERO_GROUP, Arrays, Features, Labelled, Model, Plot, Posterior, Problem
from countzoo.results.contrast_plots import contrast_plots
from countzoo.results.effects import sampled_contrast, wald_test
from countzoo.results.table import LOG2, results_table

MixedState = TypeVar("MixedState", bound=State)

_WEAK_SD = 20.0
_UNSHARED_DISPERSION = "LogNormal(-2.7726, 2)"
"""The declaration's prior on `cv`, as one on its square."""


class MixedModel(Options, Model[MixedState], Generic[MixedState]):
    """A subclass's `prepare` finds the counts and their sizes, after `_designs` and before `_completed`."""

    backends: ClassVar[tuple[str, ...]] = ("laplace", "mcem", "svi", "nuts", "pyro")
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "test")
    fixed_model: ClassVar[str]
    """The same model without random terms."""
    abundance: ClassVar[str]
    """The result column that says how much a gene is expressed."""

    def problem(self, state: MixedState) -> Problem:
        study, priors = state.study, self._all_priors(state.study, bayesian=state.bayesian)
        return Problem(
            mixed_gene,
            study.features[study.tested],
            state.units(),
            {"layout": state.layout(), "priors": priors},
            starting_values(state, priors),
            Updates,
            integrated=() if state.bayesian else (INTEGRATED,),
            has_priors=bool(self.priors),
        )

    def summarise(self, state: MixedState, posterior: Posterior) -> pd.DataFrame:
        study, design = state.study, state.study.design
        contrasts = resolve_contrasts(self.contrast, design)
        weights = [contrast.weights for contrast in contrasts]
        if self.priors and posterior.mode:
            priors = self._all_priors(study, bayesian=True)
            tests, spreads = averaged_posterior(state, priors, posterior.mode, weights)
        else:
            tests, spreads = (
                self._tests(state, posterior, weights),
                components.spread_columns(study.random, posterior),
            )
        per_gene = {self.abundance: self._abundance(state, posterior)} | spreads
        tables = []
        for contrast, columns in zip(contrasts, tests, strict=True):
            unbounded = study.for_each_gene(
                zero_groups.unbounded(study.empty, design.matrix, contrast.weights)
            )
            status = {"status": np.where(unbounded, ZERO_GROUP, OK)}
            estimates = zero_groups.with_open_intervals(columns, unbounded) | per_gene | status
            table = results_table(study.features, study.tested, posterior, estimates, contrast=contrast.name)
            tables.append(table.assign(direction=contrast.direction))
        return pd.concat(tables, ignore_index=True)

    def _tests(self, state: MixedState, posterior: Posterior, contrasts: list[np.ndarray]) -> list[Arrays]:
        if posterior.approximate:
            tests = list(map(SmallSampleTests.of_guide(state, posterior.draws).as_posterior, contrasts))
            # With chosen priors, all backends give the same columns.
            return [
                {name: each[name] for name in each if not (self.priors and name == "df")} for each in tests
            ]
        if not (mode := posterior.mode):
            return [sampled_contrast(posterior.draws["coef"], each) for each in contrasts]
        if self.test == "wald":
            return [wald_test(mode.values["coef"] @ each.T, each @ mode.roots["coef"]) for each in contrasts]
        if state.study.variance_prior:
            return moderated_tests(state, self._priors(state.study.random, bayesian=False), mode, contrasts)
        return list(map(SmallSampleTests.at_mode(state, mode).test, contrasts))

    def features(self, state: MixedState, posterior: Posterior, units: Features) -> Features:
        def draws(rows: np.ndarray) -> Arrays:
            return {
                name: state.own_effects(each) if name in (INTEGRATED, "effects") else each
                for name, each in units.draws(rows).items()
            }

        # REML's term stands in for the integral over the coefficients, which leave-one-out does itself.
        shared = {
            "layout": state.study.layout(),
            "priors": units.problem.shared["priors"]._replace(restricted=False),
        }
        problem = replace(units.problem, units=state.sample_units(), shared=shared)
        return replace(units, problem=problem, draws=draws)

    def declared(self, state: MixedState, posterior: Posterior, features: Features) -> Problem:
        # A likelihood is no posterior. The moderated tests average over the one that the samplers fit.
        problem, priors = features.problem, self._all_priors(state.study, bayesian=True)
        priors = priors._replace(wide_share=problem.shared["priors"].wide_share)
        units = problem.units | {"fitted_counts": problem.units["counts"]}
        problem = replace(problem, units=units, shared=problem.shared | {"priors": priors})
        return with_contrast(problem, "coef", list(self._contrasts(state.study.design).values()))

    def for_new_samples(self, state: MixedState, features: Features, samples: pd.DataFrame) -> Features:
        return in_new_samples(state.study, self.design, features, samples, self._new_sizes(state, samples))

    def priors_in_force(self, state: MixedState, *, bayesian: bool) -> dict[str, str]:
        bayesian = self._is_bayesian(bayesian)
        dispersion, variance = (
            (_UNSHARED_DISPERSION if bayesian else FLAT),
            self._unshared_words(bayesian=bayesian),
        )
        if self.wishart_df:
            variance = f"inverse Wishart with df {self.wishart_df:g} and scale {self.wishart_scale:g}"
        elif self._shares(bayesian=bayesian):
            dispersion = variance = "a t in the logarithm, about a trend in abundance, learnt from all genes"
        return {
            "effects": self._effect_words(state.study, bayesian=bayesian),
            "dispersions": in_words(self.priors, "dispersion", learnt=dispersion),
            "the variances of random effects": in_words(self.priors, "variance", learnt=variance),
        }

    def with_one_posterior(self) -> Self:
        priors = self.priors or {
            "dispersion": LEARNT if self._shares(bayesian=True) else _UNSHARED_DISPERSION
        }
        return self.model_copy(update={"priors": priors})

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
            observed={"counts": np.asarray(study.counts[rows]).astype(np.int64)},
            dims={site: [axis] for site, (axis, _) in axes.items()},
            coords=dict(axes.values()),
        )

    def estimates(
        self, state: MixedState, posterior: Posterior, results: pd.DataFrame
    ) -> dict[str, pd.DataFrame]:
        return components.gene_tables(
            state, self._all_priors(state.study, bayesian=state.bayesian), posterior, results
        )

    def _mixed_sentences(self, *, bayesian: bool) -> list[str]:
        effects = "Random effects were normal, and each gene had its own dispersion and variances."
        if self.priors:
            averaged = "The effects were integrated out, and the posterior was averaged over the variances."
            return [effects, "" if bayesian else averaged, ADJUSTED_TAILS]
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

    @abstractmethod
    def _new_sizes(self, state: MixedState, samples: pd.DataFrame) -> Arrays:
        """The study's `data` but for the counts, in these samples."""

    @abstractmethod
    def _effect_words(self, study: Study, *, bayesian: bool) -> str: ...

    def _unshared_words(self, *, bayesian: bool) -> str:
        return (
            "StudentT(4, 0, 1) for the entries of the covariance's root, in natural logs"
            if bayesian
            else FLAT
        )

    def _priors(self, random: RandomDesign, *, bayesian: bool) -> Priors:
        """The model's own, under which it also learns what the genes share."""
        return Priors(bayesian, self.reml and not bayesian, self._wishart(random, bayesian), background=None)

    def _all_priors(self, study: Study, *, bayesian: bool) -> Priors:
        priors = self._priors(study.random, bayesian=self._is_bayesian(bayesian))
        if study.effect_rows is not None:
            effect = prior_for(self.priors, "effect") or Prior(study.learnt_effect)
            priors = priors._replace(effect=in_place_of_normal(effect, study.effect_rows, study.precision))
        if variance := self._chosen("variance"):
            priors = priors._replace(variance=OnVariances(variance, LOG2 * np.linalg.inv(study.random.basis)))
        return priors._replace(dispersion=self._chosen("dispersion"))

    def _contrasts(self, design: Design) -> dict[str, np.ndarray]:
        return {each.name: each.weights for each in resolve_contrasts(self.contrast, design)}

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

    def _weak_precision(self, design: Design, *, bayesian: bool) -> np.ndarray:
        is_weak = self._is_bayesian(bayesian) and self.priors.get("effect") != FLAT
        return np.eye(len(design.basis)) / (_WEAK_SD if is_weak else FREE_SCALE) ** 2

    def _completed(self, study: Study, samples: pd.DataFrame) -> Study:
        """With what its prior on effects and its predictions need."""
        study = replace(study, slopes=slopes_design(study.design, samples, named_factors(self.contrast)))
        if effect := prior_for(self.priors, "effect"):
            warn_unless_centred(effect)
            study = replace(study, effect_rows=tested_rows(self._contrasts(study.design)))
        return study

    def _variance_prior(self, rough: State) -> VariancePrior:
        return learn_variance_prior(rough, self._priors(rough.study.random, bayesian=False))

    @staticmethod
    def _piloted(study: Study, *, bayesian: bool) -> State:
        if can_be_pooled(study):
            return pooled_state(study, bayesian=bayesian)
        return State(
            study, *pilot_fit(study.layout(), study.units(), brief=study.cells is not None), bayesian
        )
