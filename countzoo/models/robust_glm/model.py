"""The stages of `robust_glm`, in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.design.cautions import has_baseline
from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import directions
from countzoo.design.design import Design
from countzoo.design.formula import build_design
from countzoo.design.new_samples import new_offsets, new_rows
from countzoo.engine.padding import padded, padded_shape
from countzoo.errors import InputError, listed, warn
from countzoo.models.advice import MISSING_COVARIATE
from countzoo.models.declared import with_effect
from countzoo.models.methods import ADJUSTED_P, HIDDEN_FACTORS, MODERATED_T, library_sentence, margin_sentence
from countzoo.models.priors.contrasts import on_contrasts
from countzoo.models.priors.option import FLAT, LEARNT, in_words, positive_prior, prior_for
from countzoo.models.priors.prior import warn_unless_centred
from countzoo.models.priors.summary import ESTIMATES, TEST_AND_TAIL, posterior_columns
from countzoo.models.rnaseq.dispersion import average_log_cpm
from countzoo.models.rnaseq.libraries import read_libraries
from countzoo.models.rnaseq.options import (
    contrast_rows,
    require_intercept,
)
from countzoo.models.robust_glm import adjustments, log_scale, plots
from countzoo.models.robust_glm.effect_prior import EffectMixture, fit_effect_mixture
from countzoo.models.robust_glm.hidden_variation import Alignment
from countzoo.models.robust_glm.new_samples import new_gene
from countzoo.models.robust_glm.options import Options
from countzoo.models.robust_glm.posterior import ClosedForm
from countzoo.models.robust_glm.regression import Comparison, Regressions, regress
from countzoo.models.robust_glm.sample_noise import GENES_PER_FACTOR
from countzoo.models.robust_glm.simulate import simulate
from countzoo.models.robust_glm.t_test import Sides, contrast_columns, sides_of
from countzoo.protocol import (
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
from countzoo.results.table import LOG2, results_table

_MOST_SAMPLES = 4000
_COMPONENTS = 64
"""More than the prior on the variances has on ordinary data."""


@dataclass(frozen=True)
class State:
    features: np.ndarray
    samples: np.ndarray
    tested: np.ndarray
    """Which features passed the filter. The arrays below have a row for each of those."""
    design: Design
    counts: np.ndarray
    log_size: np.ndarray
    abundance: np.ndarray
    genes: Regressions
    first_contrast: np.ndarray
    """The one for which the declaration holds. A gene's variance has the same posterior under any."""
    alignment: Alignment | None
    """That contrast's, unless nothing was to be adjusted for."""
    effect_mixture: EffectMixture | None = None


class RobustGLM(Options, Model[State]):
    """Differential expression in bulk or pseudobulk RNA-seq, robust to poor samples and hidden factors."""

    name: ClassVar[str] = "robust_glm"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State
    summary_options: ClassVar[tuple[str, ...]] = ("contrast", "min_fold_change", "empirical_null")
    uses_lengths: ClassVar[bool] = True
    statuses: ClassVar[dict[str, Status]] = STATUSES | {
        ZERO_GROUP: Status(
            "a compared group has no reads, so the fold change has no finite estimate and log2_fc shows it "
            "with half a read added; the p-value holds"
        )
    }

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        design = build_design(self.design, data.obs, named_factors(self.contrast))
        require_intercept(design)
        first, *others = (contrasts := self._contrasts(design)).values()
        if self.priors and others:
            raise InputError(
                "With priors, robust_glm fits one contrast at a time, because each has its own adjustment "
                f"for hidden variation. Choose one of {listed(contrasts)}, as [factor, tested, reference]."
            )
        if prior := prior_for(self.priors, "effect"):
            warn_unless_centred(prior)
        _require_replicates(design)
        tested, counts, log_size = read_libraries(self, data, design)
        _require_distinct(counts, data.obs_names)
        if len(counts) < GENES_PER_FACTOR:
            warn(
                f"The number of genes to test, {len(counts)}, is too small to learn hidden variation from, "
                "so none is adjusted for. Fit the whole experiment, and pick genes from its results."
            )
        abundance = average_log_cpm(counts, log_size)
        shares = log_scale.depth_shares(log_size, design.matrix)
        genes = regress(log_scale.log_counts(counts, shares), shares, design.matrix, abundance)
        alignment = self._compare(genes, first).alignment if self.empirical_null else None
        features, samples = data.var_names.to_numpy(str), data.obs_names.to_numpy(str)
        state = State(features, samples, tested, design, counts, log_size, abundance, genes, first, alignment)
        return self._with_effect_mixture(state) if self.priors.get("effect") == LEARNT else state

    def problem(self, state: State) -> Problem:
        comparison = self._comparison(state, state.first_contrast)
        names, attenuation = state.features[state.tested], _attenuation(state, comparison)
        problem = ClosedForm(state.genes, comparison, names, attenuation).problem()
        if not self.priors:
            return problem
        shared, start = dict(problem.shared), dict(problem.start)
        if (
            prior := state.effect_mixture.prior()
            if state.effect_mixture
            else prior_for(self.priors, "effect")
        ):
            shared["effect_prior"] = on_contrasts(prior, state.first_contrast)
        if prior := positive_prior(self.priors, "variance"):
            shared["variance_prior"], start["variance"] = prior, prior.inside(start["variance"])
        return replace(problem, shared=shared, start=start, solution=None, has_priors=True)

    def padded(self, problem: Problem) -> Problem:
        """To simulate with the program of other subsets. Added samples mix with no real one."""
        (samples, size), given = padded_shape(problem.shared["design"]), problem.shared
        log_weights, scales = given["mixture"]
        components = _COMPONENTS * math.ceil(len(scales) / _COMPONENTS)
        shared = {
            "design": padded(given["design"], samples, size),
            "mixing": padded(given["mixing"], samples, samples),
            "unmixing": padded(given["unmixing"], samples, samples),
            "mixture": (padded(log_weights, components, fill=-np.inf), padded(scales, components, fill=1)),
        }
        units = problem.units | {"log_counts": padded(problem.units["log_counts"], samples)}
        start = problem.start | {"coef": padded(problem.start["coef"], size)}
        return replace(problem, units=units, shared=shared, start=start, solution=None)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        tables = []
        for name, rows in self._contrasts(state.design).items():
            comparison = self._comparison(state, rows)
            adjustments.warn_of(name, comparison.alignment, state.genes.noise)
            sides = sides_of(state.genes, state.counts, rows, comparison)
            if self.priors:
                columns = self._given_summary(state, posterior, rows, comparison, sides)
            else:
                # Given its variance a gene's estimate is normal, which gives tails that no draws could reach.
                draws = posterior.draws.get("variance")
                variance = (
                    comparison.variance if draws is None else 1 / (1 / draws).mean(axis=(1, 2), dtype=float)
                )
                columns = contrast_columns(comparison, variance, sides, self.min_fold_change)
            descriptions = {"log2_cpm": state.abundance}
            tables.append(
                results_table(
                    state.features, state.tested, posterior, columns, contrast=name, descriptions=descriptions
                )
            )
        results = pd.concat(tables, ignore_index=True)
        return results.assign(direction=results["contrast"].map(directions(self.contrast, state.design)))

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        return replace(units, unrankable="it models the logarithms of the counts, for all samples together")

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        if len(rows := state.first_contrast) > 1:
            return features.problem
        return with_effect(features.problem, lambda sites: sites["coef"] @ rows[0] / sites["attenuation"])

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        log_size = new_offsets(state.log_size, state.samples, samples, self.size_factors)
        common = (np.log(state.genes.shares) + state.log_size)[..., :1]
        counts = np.zeros((len(state.counts), len(samples)))
        units = {"counts": counts, "depth": np.broadcast_to(np.exp(log_size - common), counts.shape)}
        shared = {"design": new_rows(state.design, samples)}
        return replace(features, problem=Problem(new_gene, features.problem.names, units, shared))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        effects = "a mixture of normals about zero, learnt from all genes"
        variances = "a mixture of inverse gamma distributions about a trend, learnt from all genes"
        return {
            "effects": in_words(self.priors, "effect", learnt=effects, default=FLAT),
            "the other coefficients": FLAT,
            "residual variances": in_words(self.priors, "variance", learnt=variances),
        }

    def refitting(self, state: State, backend: Backend) -> Refitting:
        size, shares = state.design.matrix.shape[1], np.broadcast_to(state.genes.shares, state.counts.shape)

        def p_values(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
            genes = regress(
                state.genes.logs[rows],
                shares[rows],
                np.hstack([state.design.matrix, columns]),
                state.abundance[rows],
            )
            comparison = self._compare(genes, np.eye(columns.shape[1], genes.design.shape[1], size))
            return contrast_columns(comparison, comparison.variance, None, 1)["p_value"]

        samples, contrasts = len(state.samples), list(self._contrasts(state.design).values())
        seconds = 1e-5 + 1e-6 * samples + 3e-9 * samples**2
        advice = "Look for a batch or for repeated donors that the design lacks."
        return Refitting(state.design, contrasts, len(state.abundance), p_values, seconds, advice)

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        coef, contrasts = draws["coef"].astype(float), self._contrasts(state.design)
        posterior = draws | {"coef": coef @ state.design.basis.T}
        comparison = self._comparison(state, state.first_contrast)
        if sides := sides_of(state.genes, state.counts, state.first_contrast, comparison):
            posterior["log2_fc"] = (
                coef @ state.first_contrast.T / (sides.attenuation[rows, None, None, None] * LOG2)
            )
        return Labelled(
            posterior,
            observed={"log_counts": state.genes.logs[rows]},
            dims={"coef": ["coefficient"], "log2_fc": ["contrast"], "log_counts": ["sample"]},
            coords={
                "coefficient": state.design.coefficients,
                "contrast": list(contrasts)[:1],
                "sample": state.samples,
            },
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        genes, variances = state.genes, state.genes.variances
        per_sample = {
            "library_size": state.counts.sum(axis=0),
            "effective_size": np.exp(np.atleast_2d(state.log_size).mean(axis=0)),
            "weight": adjustments.relative_weights(genes.noise),
            **adjustments.factor_scores(genes),
        }
        per_gene = {"own": variances.own, "trend": variances.trend, "shrunk": variances.posterior()[0]}
        comparisons = {
            name: self._comparison(state, rows) for name, rows in self._contrasts(state.design).items()
        }
        mixture = state.effect_mixture
        learnt = (
            {
                "effect_prior": pd.DataFrame(
                    {"log2_sd": mixture.log2_sds, "weight": mixture.weights}
                ).rename_axis("component")
            }
            if mixture
            else {}
        )
        return learnt | {
            "samples": pd.DataFrame(per_sample, pd.Index(state.samples, name="sample")),
            "hidden_factors": adjustments.factor_table(genes),
            "contrasts": adjustments.contrast_table(comparisons, genes.noise),
            "variances": pd.DataFrame(
                {"log2_cpm": state.abundance, **per_gene},
                pd.Index(state.features[state.tested], name="feature"),
            ),
        }

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        adjusted = (
            "The hidden variation along each contrast, and the scatter of its estimates, were learnt from "
            "the bulk of the genes and adjusted for, unless most genes seemed to change."
        )
        sentences = [
            f"Each gene's log counts followed a linear model with the design {self.design}.",
            library_sentence(self.size_factors, self.min_total),
            "Offsets differed between genes." if state.log_size.ndim > 1 else "",
            adjustments.methods_sentence(state.genes),
            adjusted if self.empirical_null else "",
            "Contrasts were tested by t or F tests, with a prior on the variances learnt from all genes.",
            margin_sentence(self.min_fold_change),
            TEST_AND_TAIL if self.priors else ADJUSTED_P,
        ]
        return Methods(sentences, (MODERATED_T, HIDDEN_FACTORS))

    def more_room(self, misfits: list[str]) -> list[str]:
        return [MISSING_COVARIATE]

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return plots.report_plots(results, self.estimates(state, posterior, results))

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 5000, samples or 8)

    def _with_effect_mixture(self, state: State) -> State:
        comparison = self._comparison(state, state.first_contrast)
        in_log2 = _attenuation(state, comparison)[:, None] * LOG2
        errors = np.outer(
            np.sqrt(comparison.variance * comparison.widening), np.linalg.norm(comparison.root, axis=1)
        )
        return replace(
            state, effect_mixture=fit_effect_mixture(comparison.estimate / in_log2, errors / in_log2)
        )

    def _given_summary(
        self,
        state: State,
        posterior: Posterior,
        rows: np.ndarray,
        comparison: Comparison,
        sides: Sides | None,
    ) -> Arrays:
        if not np.array_equal(rows, state.first_contrast) or self.empirical_null == (state.alignment is None):
            raise InputError(
                "With priors, the posterior of robust_glm holds only for the fit's own contrast and "
                "empirical_null. Fit again to change those."
            )
        test = contrast_columns(comparison, comparison.variance, sides, self.min_fold_change)
        attenuation = sides.attenuation if sides else 1.0
        columns = posterior_columns(
            posterior, rows, test["p_value"], math.log(self.min_fold_change) * attenuation
        )
        if sides:
            columns |= {name: columns[name] / attenuation for name in ESTIMATES} | {"status": test["status"]}
            # The log scale cannot see how far below a read a group lies.
            columns["lower"][sides.is_empty[:, 0]], columns["upper"][sides.is_empty[:, 1]] = -np.inf, np.inf
        return columns

    def _contrasts(self, design: Design) -> dict[str, np.ndarray]:
        contrasts = contrast_rows(self.contrast, design, self.min_fold_change)
        for name, rows in contrasts.items():
            if has_baseline(design, rows):
                raise InputError(
                    f"The contrast {name!r} includes each gene's baseline, so it is no fold change. Compare "
                    "two levels, as [factor, tested, reference], or give weights that cancel the baseline."
                )
        return contrasts

    def _comparison(self, state: State, rows: np.ndarray) -> Comparison:
        is_first = self.empirical_null and np.array_equal(rows, state.first_contrast)
        return self._compare(state.genes, rows, state.alignment if is_first else None)

    def _compare(self, genes: Regressions, rows: np.ndarray, known: Alignment | None = None) -> Comparison:
        known = known if self.empirical_null else Alignment.none(genes.noise, len(rows))
        return Comparison(genes, rows, recentre=self._recentres, alignment=known)


def _attenuation(state: State, comparison: Comparison) -> np.ndarray:
    """Of the first contrast. A joint test has no sides by which to tell it."""
    sides = sides_of(state.genes, state.counts, state.first_contrast, comparison)
    return sides.attenuation if sides else np.ones(len(state.counts))


def _require_distinct(counts: np.ndarray, samples: pd.Index) -> None:
    """A copy would pass for a replicate without any noise, and take nearly all the weight."""
    copies = pd.Series([hash(column.tobytes()) for column in counts.T]).duplicated(keep=False)
    if len(counts) >= GENES_PER_FACTOR and copies.any():
        raise InputError(f"The samples {listed(samples[copies])} have the same counts. Keep one of each.")


def _require_replicates(design: Design) -> None:
    samples, size = design.matrix.shape
    if samples <= size:
        raise InputError(
            f"The design {design.formula!r} has as many coefficients as there are samples ({samples}), which "
            "leaves no replicates to learn the noise from. Remove a term, or give nb_glm a dispersion."
        )
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"robust_glm takes at most {_MOST_SAMPLES:,} samples, and there are {samples:,}. If they are "
            "cells, sum them into samples with `pseudobulk`, or use nb_mixed."
        )
