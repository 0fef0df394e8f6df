"""The stages of `nb_glm`, in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import directions
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.new_samples import new_offsets, new_rows
from countzoo.engine.padding import padded
from countzoo.errors import disclose, warn
from countzoo.models.advice import MISSING_COVARIATE, freer_counts, instead
from countzoo.models.declared import with_contrast
from countzoo.models.methods import ADJUSTED_P, CLC, MEAN_NULL, library_sentence, margin_sentence
from countzoo.models.nb_glm import outliers, plots, shuffles
from countzoo.models.nb_glm.bayesian import draws_about, fdr_without_doubtful_calls, posterior_summary
from countzoo.models.nb_glm.classical import bulk_inflation, classical_test
from countzoo.models.nb_glm.declaration import gene
from countzoo.models.nb_glm.influence import rests_on_few, warn_if_many_rest_on_few
from countzoo.models.nb_glm.options import Options
from countzoo.models.nb_glm.priors import EffectPrior, fit_dispersion_prior, fit_effect_prior
from countzoo.models.nb_glm.resampling import LEAST_ESS, RESAMPLED, resampled_coef
from countzoo.models.nb_glm.simulate import simulate
from countzoo.models.nb_glm.unwanted import NOTABLE_CALLS, unwanted_factors, warn_if_absorbed
from countzoo.models.priors.contrasts import on_contrasts, tested_rows
from countzoo.models.priors.option import FLAT, LEARNT, in_words, positive_prior, prior_for
from countzoo.models.priors.prior import warn_unless_centred
from countzoo.models.priors.summary import ESTIMATES, TEST_AND_TAIL, effect_columns, posterior_columns
from countzoo.models.rnaseq.dispersion import (
    Dispersions,
    Profile,
    average_log_cpm,
    estimate_dispersions,
    trend_without_replicates,
)
from countzoo.models.rnaseq.glm import Genes, GLMFit, fit_glm
from countzoo.models.rnaseq.libraries import read_libraries
from countzoo.models.rnaseq.options import require_intercept
from countzoo.protocol import (
    NOT_CONVERGED,
    OK,
    STATUSES,
    ZERO_GROUP,
    Arrays,
    Backend,
    Features,
    Labelled,
    Methods,
    Model,
    Plot,
    Posterior,
    Problem,
    Refitting,
    Simulation,
    Status,
)
from countzoo.results.effects import site_summaries
from countzoo.results.empirical_null import warn_if_inflated
from countzoo.results.error_rates import benjamini_hochberg
from countzoo.results.overview import FDR_LEVEL, is_called
from countzoo.results.table import LOG2, results_table

UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class State:
    features: np.ndarray
    samples: np.ndarray
    tested: np.ndarray
    """Which features passed the filter. The arrays below have a row for each of those."""
    design: Design
    genes: Genes
    """Its design matrix has the unwanted factors after the design's own columns."""
    abundance: np.ndarray
    dispersions: Dispersions
    coef: np.ndarray
    dispersion_median: np.ndarray | None = None
    dispersion_sd: float | None = None
    effect_prior: EffectPrior | None = None
    zeros_as_released: bool = False
    """In a fit that release 0.1 stored, groups of zeros are treated as they were then."""
    prior_rows: np.ndarray | None = None
    """The fold changes that have the user's prior on effects."""


class NBGLM(Options, Model[State]):
    """Differential expression in bulk or pseudobulk RNA-seq: a negative binomial GLM per gene."""

    name: ClassVar[str] = "nb_glm"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "test", "moderated", "min_fold_change")
    uses_lengths: ClassVar[bool] = True
    statuses: ClassVar[dict[str, Status]] = STATUSES | {
        UNBOUNDED: Status(
            "a compared group has no reads, so under a flat prior the fold change has no bound",
            'Give a prior on effects, such as priors = {effect = "Normal(0, 2)"}.',
        )
    }

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        design = build_design(self.design, data.obs, named_factors(self.contrast))
        contrasts = self._contrasts(design, self.unwanted_factors)
        require_intercept(design)
        tested, counts, log_size = read_libraries(self, data, design)
        self._check_gene_count(int(tested.sum()), data.obs, bayesian=bayesian)
        self._check_unused_options(bayesian=bayesian)
        genes = Genes(counts, log_size, np.ones(data.n_obs), design.matrix)
        abundance = average_log_cpm(genes.counts, log_size)
        genes, dispersions, fit, profile = self._shared_stages(genes, design, abundance)

        features, samples = data.var_names.to_numpy(str), data.obs_names.to_numpy(str)
        state = State(features, samples, tested, design, genes, abundance, dispersions, fit.coef)
        if prior := prior_for(self.priors, "effect"):
            warn_unless_centred(prior)
            state = replace(state, prior_rows=tested_rows(contrasts))
        if self._learns("effect", bayesian=bayesian):
            terms = [columns for columns in design.terms.values() if columns]
            state = replace(state, effect_prior=fit_effect_prior(fit, terms, empirical_null=self._widens))
        if self._learns("dispersion", bayesian=bayesian) and profile:
            median, sd = fit_dispersion_prior(profile, dispersions.trend)
            state = replace(state, dispersion_median=median, dispersion_sd=sd)
        return state

    def problem(self, state: State) -> Problem:
        units = state.genes.units() | {"dispersion": state.dispersions.shrunk}
        shared: dict[str, object] = {"design": state.genes.design}
        start = {"coef": state.coef}
        if learnt := state.effect_prior:
            shared["effect_mixture"] = learnt.blocks, np.log(learnt.weights), learnt.scales, learnt.centres
        if prior := prior_for(self.priors, "effect"):
            assert state.prior_rows is not None
            shared["effect_prior"] = on_contrasts(prior, state.prior_rows)
        if prior := positive_prior(self.priors, "dispersion"):
            shared["dispersion_prior"], start["dispersion"] = prior, prior.inside(state.dispersions.shrunk)
        if state.dispersion_median is not None:
            shared["dispersion_sd"] = np.float64(state.dispersion_sd)
            units["dispersion"], start["dispersion"] = state.dispersion_median, state.dispersions.shrunk
        return Problem(gene, state.features[state.tested], units, shared, start, has_priors=bool(self.priors))

    def padded(self, problem: Problem) -> Problem:
        """With samples of no weight and columns of zeros, to share programs with other subsets."""
        units = problem.units
        genes = Genes(units["counts"], units["log_size"], units["weights"], problem.shared["design"]).padded()
        start = {"coef": padded(problem.start["coef"], genes.design.shape[1])}
        return replace(problem, units=units | genes.units(), shared={"design": genes.design}, start=start)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        genes, dispersion = state.genes, state.dispersions.shrunk
        if self._dispersion_is_latent(state):
            dispersion = site_summaries(posterior)[0]["dispersion"]
        descriptions = {"log2_cpm": state.abundance, "dispersion": dispersion}
        if self.outliers == "downweight":
            descriptions["min_weight"] = genes.units()["weights"].min(axis=1)
        contrasts = self._contrasts(state.design, self.unwanted_factors)

        if self.priors:
            test = partial(self._given_summary, state, posterior, dispersion)
        elif state.effect_prior:
            test = partial(self._learnt_summary, state, posterior, dispersion)
        else:
            mode = posterior.mode
            assert mode is not None
            coef = mode.values["coef"]
            full = fit_glm(genes, dispersion, coef)._replace(coef=coef, root=mode.roots["coef"])
            test = partial(
                classical_test,
                genes,
                state.dispersions,
                full,
                options=self,
                as_released=state.zeros_as_released,
            )
        tables = {}
        for name, rows in contrasts.items():
            tables[name] = table = results_table(
                state.features, state.tested, posterior, test(rows), contrast=name, descriptions=descriptions
            )
            if state.effect_prior and not state.effect_prior.as_in_first_release:
                table["fdr"] = fdr_without_doubtful_calls(table)
            if "least_fdr" in table:
                table["fdr"] = np.maximum(table["fdr"], table.pop("least_fdr"))
            called = is_called(table).to_numpy()
            among, marked = called[state.tested], np.zeros(len(table), bool)
            marked[called] = rests_on_few(genes.subset(among), dispersion[among], rows)
            table["rests_on_few"] = marked
            warn_if_many_rest_on_few(table, name)
        if self.unwanted_factors:
            self._compare_with_unadjusted(
                state, {name: is_called(each).sum() for name, each in tables.items()}
            )
        results = pd.concat(tables.values(), ignore_index=True)
        results["direction"] = results["contrast"].map(directions(self.contrast, state.design))
        if "inflation" in results:
            warn_if_inflated(results["inflation"].max())
        return results

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        if self._dispersion_is_latent(state):
            return units
        # The weight of a gene's own counts in its dispersion, which is 0 if that is known.
        df = state.genes.residual_df
        return replace(units, optimism=df / (df + state.dispersions.prior_df) if df else 0.0)

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        return with_contrast(features.problem, "coef", list(self._contrasts(state.design, 0).values()))

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        """A sample of the fit keeps its hidden factors, and any other has their mean."""
        genes, problem, at = state.genes, features.problem, pd.Index(state.samples).get_indexer(samples.index)
        hidden = genes.design[:, state.design.size :]
        hidden = np.where(at[:, None] >= 0, hidden[at], hidden.mean(axis=0))
        new = Genes(
            np.zeros((len(genes.counts), len(samples))),
            new_offsets(genes.log_size, state.samples, samples, self.size_factors),
            np.ones(len(samples)),
            np.hstack([new_rows(state.design, samples), hidden]),
        )
        units, shared = problem.units | new.units(), problem.shared | {"design": new.design}
        return replace(features, problem=replace(problem, units=units, shared=shared))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        if state.effect_prior:
            effects, others = "a mixture of normals for each term, learnt from all genes", "Normal(0, 20)"
            words = {"effects": effects, "the intercept and any hidden factors": others}
        else:
            effects = in_words(self.priors, "effect", learnt="", default=FLAT)
            words = {"effects": effects, "the other coefficients": FLAT}
        if self._dispersion_is_latent(state):
            learnt = "log-normal about a trend in abundance, learnt from all genes"
            return words | {"dispersions": in_words(self.priors, "dispersion", learnt=learnt)}
        return words | {"dispersions": "none, as they were held at fixed values"}

    def with_one_posterior(self) -> Self:
        return self if self.priors else self.model_copy(update={"priors": {"effect": LEARNT}})

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        size = len(state.design.coefficients)
        single = {name: c[0] for name, c in self._contrasts(state.design, 0).items() if len(c) == 1}
        coef = draws["coef"].astype(float)
        posterior = draws | {
            "coef": np.concatenate([coef[..., :size] @ state.design.basis.T, coef[..., size:]], -1)
        }
        if single:
            posterior["log2_fc"] = coef[..., :size] @ np.array(list(single.values())).T / LOG2
        return Labelled(
            posterior,
            observed={"counts": state.genes.counts[rows].astype(np.int64)},
            dims={"coef": ["coefficient"], "log2_fc": ["contrast"], "counts": ["sample"]},
            coords={
                "coefficient": [*state.design.coefficients, *self._unwanted_names()],
                "contrast": list(single),
                "sample": state.samples,
            },
        )

    def refitting(self, state: State, backend: Backend) -> Refitting:
        return shuffles.refitting(self, self._shared_stages, state.genes, state.design, state.abundance)

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        features = pd.Index(state.features[state.tested], name="feature")
        samples = pd.Index(state.samples, name="sample")
        genes, dispersions = state.genes, state.dispersions
        per_sample = {
            "library_size": genes.counts.sum(axis=0),
            "effective_size": np.exp(np.atleast_2d(genes.log_size).mean(axis=0)),
            **dict(
                zip(self._unwanted_names(), genes.design.T[len(state.design.coefficients) :], strict=True)
            ),
        }
        tables = {
            "samples": pd.DataFrame(per_sample, samples),
            "dispersions": pd.DataFrame({"log2_cpm": state.abundance, **vars(dispersions)}, features),
        }
        if state.dispersion_median is not None:
            tables["dispersions"]["prior_median"] = state.dispersion_median
            tables["dispersions"]["prior_log_sd"] = state.dispersion_sd
        if self.outliers == "downweight":
            tables["weights"] = pd.DataFrame(genes.units()["weights"], features, samples, copy=True)
        if prior := state.effect_prior:
            terms = [term for term, columns in state.design.terms.items() if columns]
            components = {
                "log2_sd": prior.scales / LOG2,
                "weight": prior.weights,
                "log2_shift": prior.shifts / LOG2,
            }
            tables["effect_prior"] = pd.DataFrame(
                {name: values[:-1].ravel() for name, values in components.items()},
                pd.Index(np.repeat(terms, prior.scales.shape[1]), name="term"),
            )
        return tables

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        if self.likelihood == "poisson":
            dispersions = "The dispersion was fixed at zero, which makes the counts Poisson."
        elif self.dispersion:
            dispersions = f"The dispersion was fixed at {self.dispersion:g}."
        elif positive_prior(self.priors, "dispersion"):
            dispersions = "Each gene's dispersion was estimated together with its coefficients."
        elif not state.genes.residual_df:
            dispersions = "Without replicates, dispersions were the trend of the design less its last term."
        else:
            dispersions = "Dispersions were shrunk towards a trend in abundance, using Cox-Reid likelihoods."
        if state.effect_prior:
            test = "Effects had a prior that mixes normals, fitted to all genes."
        elif self.min_fold_change > 1:
            test = "Contrasts were tested by the Wald form of the TREAT test."
        else:
            test = f"Contrasts were tested by {'Wald' if self.test == 'wald' else 'likelihood-ratio'} tests."
        moderated = (
            self._moderates and not (bayesian or self.priors) and math.isfinite(state.dispersions.prior_df)
        )
        hidden = f"Hidden factors ({self.unwanted_factors}) were estimated from the counts and adjusted for."
        doubtful = "A call also needed odds of two to one for its sign, at prior odds of at most one to one."
        sentences = [
            f"Each gene's counts followed a negative binomial GLM with the design {self.design}.",
            library_sentence(self.size_factors, self.min_total),
            dispersions,
            "Offsets differed between genes." if state.genes.log_size.ndim > 1 else "",
            "Outlying counts were downweighted by Cook's distance."
            if (state.genes.weights < 1).any()
            else "",
            hidden if self.unwanted_factors else "",
            test,
            "Tests and intervals allowed for the dispersions' degrees of freedom." if moderated else "",
            margin_sentence(self.min_fold_change),
            "The tests were referred to an empirical null." if self._widens else "",
            MEAN_NULL if state.effect_prior else TEST_AND_TAIL if self.priors else ADJUSTED_P,
            doubtful if state.effect_prior and not state.effect_prior.as_in_first_release else "",
            "It needed the classical test's adjusted p-value too."
            if state.effect_prior and self.priors
            else "",
        ]
        return Methods(sentences, (CLC,))

    def more_room(self, misfits: list[str]) -> list[str]:
        return [*freer_counts(self), *instead(self, "outliers", "keep", "downweight"), MISSING_COVARIATE]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return plots.report_plots(results, self.estimates(state, posterior, results)["dispersions"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 5000, samples or 8)

    def _dispersion_is_latent(self, state: State) -> bool:
        return state.dispersion_median is not None or positive_prior(self.priors, "dispersion") is not None

    def _given_summary(
        self, state: State, posterior: Posterior, dispersion: np.ndarray, contrast: np.ndarray
    ) -> Arrays:
        """With the option `priors`. Neither a prior nor a poor approximation may make a call by itself."""
        likelihood = fit_glm(state.genes, state.dispersions.shrunk, state.coef)
        test = classical_test(state.genes, state.dispersions, likelihood, contrast, self)
        if state.effect_prior:
            columns = self._learnt_summary(state, posterior, dispersion, contrast)
            return columns | {"least_fdr": benjamini_hochberg(test["p_value"])}
        columns = posterior_columns(posterior, contrast, test["p_value"], math.log(self.min_fold_change))
        rows = state.prior_rows
        has_prior = rows is not None and np.allclose(contrast @ np.linalg.pinv(rows) @ rows, contrast)
        if rows is not None and not has_prior:
            warn(
                "The prior on effects is on the contrasts of the fit. This one does not follow from those, "
                "so its own prior is flat. To give it that prior, fit again with this contrast."
            )
        status = np.where(test["status"] == ZERO_GROUP, OK if has_prior else UNBOUNDED, test["status"])
        return columns | {"status": status}

    def _learnt_summary(
        self, state: State, posterior: Posterior, dispersion: np.ndarray, contrast: np.ndarray
    ) -> Arrays:
        prior, margin = state.effect_prior, math.log(self.min_fold_change)
        assert prior is not None
        if posterior.mode:
            columns = posterior_summary(draws_about(posterior.mode), prior, contrast, margin=margin)
            exact = effect_columns(posterior, contrast)
            return columns | {name: exact[name] for name in exact.keys() & ESTIMATES}
        if self.priors or not posterior.approximate:
            return posterior_summary(posterior.draws["coef"], prior, contrast, margin=margin)
        disclose(RESAMPLED)
        likelihood = fit_glm(state.genes, dispersion, state.coef)
        draws, ess = resampled_coef(
            self.problem(state), posterior.draws, likelihood, prior, prior.touched_by(contrast)
        )
        checks = {"resampling_ess": ess, "status": np.where(ess < LEAST_ESS, NOT_CONVERGED, OK)}
        return posterior_summary(draws, prior, contrast, margin=margin) | checks

    def _compare_with_unadjusted(self, state: State, calls: dict[str, int]) -> None:
        """Warn if the classical test without the unwanted factors makes far more calls."""
        options = self.model_copy(update={"unwanted_factors": 0})
        plain = replace(state.genes, weights=np.ones(len(state.samples)), design=state.design.matrix)
        genes, dispersions, fit, _ = options._shared_stages(plain, state.design, state.abundance)
        adjusted = fit_glm(state.genes, state.dispersions.shrunk, state.coef)
        for name, extended in self._contrasts(state.design, self.unwanted_factors).items():
            rows = extended[:, : -self.unwanted_factors]
            # Factors that calm the bulk of the genes and leave an effect standing have removed false calls.
            calmed = bulk_inflation(fit, rows) / bulk_inflation(adjusted, extended)
            discount = max(calmed, 1) if calls[name] >= NOTABLE_CALLS else 1
            p_values = classical_test(genes, dispersions, fit, rows, options, discount)["p_value"]
            warn_if_absorbed(name, calls[name], (benjamini_hochberg(p_values) <= FDR_LEVEL).sum())

    def _unwanted_names(self) -> list[str]:
        return [f"unwanted_{number + 1}" for number in range(self.unwanted_factors)]

    def _shared_stages(
        self, genes: Genes, design: Design, abundance: np.ndarray
    ) -> tuple[Genes, Dispersions, GLMFit, Profile | None]:
        """The genes gain their unwanted factors and their weights. The rest is as from `_dispersions`."""
        if self.unwanted_factors:
            hidden = unwanted_factors(genes, self.unwanted_factors)
            genes = replace(genes, design=np.hstack([genes.design, hidden]))
        prior_df = None if self.prior_df == "estimate" else self.prior_df
        dispersions, fit, profile = self._dispersions(genes, design, abundance, prior_df)
        for _ in range(outliers.ROUNDS if self._downweights(genes.design) else 0):
            weights = outliers.observation_weights(genes, fit, dispersions.shrunk)
            if np.abs(weights - genes.weights).max() < outliers.SETTLED:
                break
            genes = replace(genes, weights=weights)
            # Trimmed deviances vary too little, so a new prior_df would draw every gene onto the trend.
            dispersions, fit, profile = self._dispersions(genes, design, abundance, dispersions.prior_df)
        return genes, dispersions, fit, profile

    def _dispersions(
        self, genes: Genes, design: Design, abundance: np.ndarray, prior_df: float | None
    ) -> tuple[Dispersions, GLMFit, Profile | None]:
        """With the fit at them, and the likelihoods behind them unless they are to be taken as known."""
        if self._known_dispersion:
            known = np.full(len(abundance), self._known_dispersion)
        elif genes.residual_df:
            profile = Profile(genes, abundance)
            estimated = estimate_dispersions(profile, prior_df)
            return estimated, profile.fit(estimated.shrunk), profile
        else:
            known = trend_without_replicates(genes, design, abundance)
        return Dispersions(known, known, np.full(len(known), np.nan), math.inf), fit_glm(genes, known), None
