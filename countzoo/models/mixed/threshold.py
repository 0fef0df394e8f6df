"""`threshold_mixed`: the mixed model for GeoMx, with the stages and the priors of `threshold_de`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.new_samples import LIBRARY_SIZE, new_offsets
from countzoo.design.random_terms import RandomDesign
from countzoo.models.geomx.de.overshrinkage import Unshrunk
from countzoo.models.geomx.de.prior import (
    WIDE_SHARE,
    coef_precision,
    precision_table,
    require_prior_on_mean,
    weak_precision,
)
from countzoo.models.geomx.simulate import simulate
from countzoo.models.geomx.threshold.plots import signal_plots
from countzoo.models.geomx.threshold.signal_stage import ABOVE_BACKGROUND, Signal
from countzoo.models.methods import GEODIFF
from countzoo.models.mixed.declaration import BackgroundPriors, Priors
from countzoo.models.mixed.model import MixedModel
from countzoo.models.mixed.options import ThresholdOptions
from countzoo.models.mixed.shrinkage import higher_peaks, normal_peaks, unshrunk_fit
from countzoo.models.mixed.state import State, Study
from countzoo.models.mixed.zero_groups import empty_samples
from countzoo.models.priors.option import in_words
from countzoo.protocol import Arrays, Methods, Plot, Posterior, Simulation
from countzoo.results.effects import site_summaries
from countzoo.results.table import LOG2


@dataclass(frozen=True)
class ThresholdState(State):
    signal: Signal
    precision: np.ndarray
    """Of the learnt or given prior, in log2 and before any widening."""
    unshrunk: Unshrunk | None


class ThresholdMixed(MixedModel[ThresholdState], ThresholdOptions[ThresholdState]):
    """GeoMx: differential expression of the signal above the background, with random effects."""

    name: ClassVar[str] = "threshold_mixed"
    filter_option: ClassVar[str] = "max_background_p"
    state_type: ClassVar[type] = ThresholdState
    fixed_model: ClassVar[str] = "threshold_de"
    abundance: ClassVar[str] = "log2_expression"

    def prepare(self, data: AnnData, *, bayesian: bool) -> ThresholdState:
        self._check_prior_options()
        signal = self.measure_signal(data)
        targets, tested = signal.targets, self.tested(signal.targets)
        samples = data.obs.loc[targets.rois]
        with signal.explaining_losses(data.obs, self.design):
            design, random = self._designs(samples, bayesian=bayesian)
        precision = coef_precision(self, signal, design, learn=self._two_step)
        if self.heavy_tails:
            require_prior_on_mean(precision, design)
        counts, level = targets.counts[tested], targets.background[tested, None]
        study = Study(
            features=targets.names,
            samples=targets.rois,
            tested=tested,
            design=design,
            random=random,
            precision=precision / LOG2**2 + self._weak_precision(design, bayesian=bayesian),
            data={
                "counts": counts,
                "log_size": np.log(level * signal.size_factors.values),
                "background_size": level * targets.size_factors,
            },
            empty=empty_samples(counts, design.matrix),
        )
        study = self._completed(study, samples)
        if self._shares(bayesian=bayesian):
            # A prior that shrinks an effect would pass it off as variance between the levels.
            weak = replace(study, precision=weak_precision(design, self.mean_sd) / LOG2**2)
            study = replace(study, variance_prior=self._variance_prior(self._piloted(weak, bayesian=False)))
        chosen, unshrunk = self._shrunk(study, signal) if self._shrinks else (study, None)
        # A posterior is under the mixture of both widths, and its search only starts from the chosen one.
        state = replace(
            self._piloted(chosen, bayesian=bayesian), study=study if self._is_bayesian(bayesian) else chosen
        )
        return ThresholdState(**vars(state), signal=signal, precision=precision, unshrunk=unshrunk)

    def summarise(self, state: ThresholdState, posterior: Posterior) -> pd.DataFrame:
        results, targets = super().summarise(state, posterior), state.signal.targets
        results = results.assign(background_p_value=np.resize(targets.p_value, len(results)))
        if state.unshrunk is None:
            return results
        contrasts = resolve_contrasts(self.contrast, state.study.design)
        coef, tested = site_summaries(posterior)[0]["coef"] / LOG2, state.study.tested
        checks = [
            state.unshrunk.columns(coef, posterior.converged, c, targets.names, tested) for c in contrasts
        ]
        return results.join(pd.concat(checks, ignore_index=True))

    def estimates(
        self, state: ThresholdState, posterior: Posterior, results: pd.DataFrame
    ) -> dict[str, pd.DataFrame]:
        precision = precision_table(state.precision, state.study.design)
        return state.signal.tables() | {"precision": precision} | super().estimates(state, posterior, results)

    def methods(self, state: ThresholdState, *, bayesian: bool) -> Methods:
        sentences = [
            self._signal_sentence(),
            "Each target's counts were negative binomial about a background plus a signal with the mixed "
            f"design {self.design}.",
            f"The coefficients had a normal prior, {self._prior_origin()}."
            if self._shrinks
            else f"The mean log2 expression had a normal prior with sd {self.mean_sd:g}.",
            "A wider component of that prior left room for large effects." if self._heavy else "",
            *self._mixed_sentences(bayesian=bayesian),
        ]
        return Methods(sentences, (GEODIFF,))

    def priors_in_force(self, state: ThresholdState, *, bayesian: bool) -> dict[str, str]:
        mean = f"Normal(0, {self.mean_sd:g})" if self.precision is None else "normal, with a given precision"
        own = {
            "the mean log2 expression": mean,
            "the relative background": f"Normal(1, {self.background_sd:g})",
        }
        return super().priors_in_force(state, bayesian=bayesian) | own

    def plots(self, state: ThresholdState, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        yield from super().plots(state, posterior, results)
        yield from signal_plots(state.signal.tables()["rois"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        options = {"design": "~ region + (1 | slide)", "contrast": ["region", "tubule", "glomerulus"]}
        return replace(simulate(seed, features or 2000, samples or 32), options=options)

    def _abundance(self, state: ThresholdState, posterior: Posterior) -> np.ndarray:
        return site_summaries(posterior)[0]["coef"] @ state.study.design.matrix.mean(axis=0) / LOG2

    def _new_sizes(self, state: ThresholdState, samples: pd.DataFrame) -> Arrays:
        study, log_totals = state.study, np.log(state.signal.targets.counts.sum(axis=0))

        def offsets(log_size: np.ndarray) -> np.ndarray:
            return new_offsets(log_size, study.samples, samples.drop(columns=LIBRARY_SIZE, errors="ignore"))

        # More reads raise the signal and the background alike.
        depth = new_offsets(log_totals, study.samples, samples, self.signal_size_factors) - offsets(
            log_totals
        )
        background = np.exp(offsets(np.log(study.data["background_size"])) + depth)
        return {"log_size": offsets(study.data["log_size"]) + depth, "background_size": background}

    def _effect_words(self, study: Study, *, bayesian: bool) -> str:
        own = f"{'heavy-tailed' if self._heavy else 'normal'}, {self._prior_origin()}"
        if self._shrinks:
            return own
        return in_words(self.priors, "effect", learnt=own, default="flat")

    def _unshared_words(self, *, bayesian: bool) -> str:
        weak = f"Normal(0, {self.mean_sd:g}) for the entries of the covariance's root, in log2"
        return super()._unshared_words(bayesian=True) if bayesian else weak

    def _priors(self, random: RandomDesign, *, bayesian: bool) -> Priors:
        background = BackgroundPriors(np.float64(self.background_sd), np.float64(self.mean_sd * LOG2))
        share = np.float64(WIDE_SHARE) if self._heavy and bayesian else None
        return super()._priors(random, bayesian=bayesian)._replace(background=background, wide_share=share)

    def _shrunk(self, study: Study, signal: Signal) -> tuple[Study, Unshrunk]:
        """The study with each target's own width of prior, and the fits without that prior."""
        priors = self._priors(study.random, bayesian=False)
        peaks = (higher_peaks if self._heavy else normal_peaks)(study, priors)
        weak = replace(study, precision=weak_precision(study.design, self.mean_sd) / LOG2**2)
        # Near the background, a fit without the prior follows the target's own background, or runs away.
        judged = signal.targets.p_value[study.tested] < ABOVE_BACKGROUND
        return replace(study, precision=peaks.precision), unshrunk_fit(weak, priors, peaks, judged)
