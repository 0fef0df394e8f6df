"""`nb_mixed`: the mixed model for RNA-seq, with the size factors and the filter of `nb_glm`."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import dense_counts, sparse_counts
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.data.sparse_rows import by_row
from countzoo.design.design import Design
from countzoo.design.new_samples import new_offsets
from countzoo.design.random_terms import RandomDesign
from countzoo.models.methods import GEODIFF, library_sentence
from countzoo.models.mixed.chosen_priors import learn_effect_prior
from countzoo.models.mixed.model import MixedModel
from countzoo.models.mixed.options import NBOptions
from countzoo.models.mixed.shuffles import with_labels
from countzoo.models.mixed.simulate import simulate
from countzoo.models.mixed.state import State, Study
from countzoo.models.mixed.zero_groups import empty_cells, empty_samples
from countzoo.models.priors.contrasts import tested_rows
from countzoo.models.priors.option import FLAT, LEARNT, in_words
from countzoo.models.rnaseq.dispersion import average_log_cpm
from countzoo.models.rnaseq.libraries import tested_and_offsets
from countzoo.protocol import Arrays, Backend, Methods, Posterior, Refitting, Simulation

_FEWEST_CELLS = 300


class NBMixed(NBOptions, MixedModel[State]):
    """Differential expression in RNA-seq with repeated measures: a negative binomial mixed model per gene."""

    name: ClassVar[str] = "nb_mixed"
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State
    fixed_model: ClassVar[str] = "nb_glm"
    abundance: ClassVar[str] = "log2_cpm"
    uses_lengths: ClassVar[bool] = True

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        design, random = self._designs(data.obs, bayesian=bayesian)
        state = self._piloted(
            self._completed(self._study(data, design, random, bayesian=bayesian), data.obs), bayesian=bayesian
        )
        if self._shares(bayesian=bayesian):
            state = replace(state, study=replace(state.study, variance_prior=self._variance_prior(state)))
        if self._is_bayesian(bayesian):
            # A prior may take the coefficients far from those about which the cells were pooled.
            state = replace(state, study=replace(state.study, pooled=None))
        if self.priors.get("effect") != LEARNT:
            return state
        rows = tested_rows(self._contrasts(design))
        return replace(
            state, study=replace(state.study, effect_rows=rows, learnt_effect=learn_effect_prior(state, rows))
        )

    def _study(self, data: AnnData, design: Design, random: RandomDesign, *, bayesian: bool) -> Study:
        # Sizes that differ between genes are a dense matrix in any case.
        own_sizes = LENGTH_LAYER in data.layers or not isinstance(self.size_factors, str | dict)
        counts = dense_counts(data) if data.n_obs < _FEWEST_CELLS or own_sizes else sparse_counts(data)
        tested, log_size = tested_and_offsets(self, data, design, counts)
        names = data.var_names.to_numpy(str), data.obs_names.to_numpy(str)
        study = partial(
            Study, *names, tested, design, random, self._weak_precision(design, bayesian=bayesian)
        )
        if isinstance(counts := counts[tested], np.ndarray):
            return study({"counts": counts, "log_size": log_size}, empty_samples(counts, design.matrix))
        empty, rows = empty_cells(counts, design.matrix)
        return study({"log_size": log_size}, empty, cells=counts, empty_rows=rows)

    def refitting(self, state: State, backend: Backend) -> Refitting:
        study = state.study

        def p_values(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
            some = self._piloted(with_labels(study, columns, rows), bayesian=False)
            posterior, size = backend.fit(self.problem(some)), study.design.matrix.shape[1]
            (test,) = self._tests(some, posterior, [np.eye(size + columns.shape[1])[size:]])
            return np.where(posterior.converged, test["p_value"], np.nan)

        contrasts = list(self._contrasts(study.design).values())
        seconds = 4e-5 * state.layout().fixed.shape[1] * len(study.random.terms) ** 2
        seconds += 6e-7 * len(study.samples) if study.pooled else 0
        seconds *= 1 if backend.name == "laplace" else 100  # Monte Carlo EM.
        advice = (
            'Try the model "robust_glm", with pairs as a fixed factor or with each donor\'s samples summed.'
        )
        return Refitting(
            study.design, contrasts, len(study.counts), p_values, seconds, advice, study.random.codes
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        data = state.study.data
        sizes = {
            "library_size": state.study.counts.sum(axis=0),
            "effective_size": np.exp(np.atleast_2d(data["log_size"]).mean(axis=0)),
        }
        samples = pd.DataFrame(sizes, pd.Index(state.study.samples, name="sample"))
        return {"samples": samples} | super().estimates(state, posterior, results)

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        sentences = [
            f"Each gene's counts followed a negative binomial mixed model with the design {self.design}.",
            library_sentence(self.size_factors, self.min_total),
            *self._mixed_sentences(bayesian=bayesian),
        ]
        return Methods(sentences, (GEODIFF,))

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 2000, samples or 32)

    def _new_sizes(self, state: State, samples: pd.DataFrame) -> Arrays:
        study = state.study
        return {"log_size": new_offsets(study.data["log_size"], study.samples, samples, self.size_factors)}

    def _effect_words(self, study: Study, *, bayesian: bool) -> str:
        if "effect" not in self.priors:
            return "nearly flat: Normal(0, 20) for each coefficient, in natural logs" if bayesian else FLAT
        learnt = f"{study.learnt_effect} for each tested log2 fold change, learnt from all genes"
        return in_words(self.priors, "effect", learnt=learnt)

    def _abundance(self, state: State, posterior: Posterior) -> np.ndarray:
        study = state.study
        return by_row(partial(average_log_cpm, log_size=study.data["log_size"]), study.counts)
