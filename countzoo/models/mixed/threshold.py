"""`threshold_mixed`: the mixed model for GeoMx, with the stages and the priors of `threshold_de`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError
from countzoo.models.geomx.de.prior import coef_precision
from countzoo.models.geomx.signal import Signal, TwoStepModel
from countzoo.models.geomx.signal_plots import signal_plots
from countzoo.models.geomx.simulate import simulate
from countzoo.models.methods import GEODIFF
from countzoo.models.mixed.declaration import BackgroundPriors
from countzoo.models.mixed.model import MixedModel
from countzoo.models.mixed.state import State, Study
from countzoo.models.mixed.zero_groups import empty_samples
from countzoo.protocol import Methods, Plot, Posterior, Simulation
from countzoo.results.effects import site_summaries
from countzoo.results.table import LOG2


@dataclass(frozen=True)
class ThresholdState(State):
    signal: Signal


class ThresholdMixed(MixedModel[ThresholdState], TwoStepModel[ThresholdState]):
    """GeoMx: differential expression of the signal above the background, with random effects."""

    name: ClassVar[str] = "threshold_mixed"
    state_type: ClassVar[type] = ThresholdState
    fixed_model: ClassVar[str] = "threshold_de"
    abundance: ClassVar[str] = "log2_expression"

    prior: Literal["mean", "two_step"] = "mean"
    """On the coefficients: a weak prior on the "mean" expression, or the "two_step" prior that threshold_de
    learns from the high genes, which also shrinks the contrasts."""

    def prepare(self, data: AnnData, *, bayesian: bool) -> ThresholdState:
        if self.prior_strength != 1 and self.prior != "two_step":
            raise InputError(
                'prior_strength has no effect unless prior = "two_step". Set that, or remove it.'
            )
        signal = self.measure_signal(data)
        targets, tested = signal.targets, self.tested(signal.targets)
        design, random = self._designs(data.obs.loc[targets.rois], bayesian=bayesian)
        precision = coef_precision(self, signal, design, learn=self.prior == "two_step") / LOG2**2
        counts, level = targets.counts[tested], targets.background[tested, None]
        study = Study(
            features=targets.names,
            samples=targets.rois,
            tested=tested,
            design=design,
            random=random,
            precision=precision + self._weak_precision(design, bayesian=bayesian),
            data={
                "counts": counts,
                "log_size": np.log(level * signal.size_factors.values),
                "background_size": level * targets.size_factors,
            },
            empty=empty_samples(counts, design.matrix),
        )
        return ThresholdState(**vars(self._piloted(study, bayesian=bayesian)), signal=signal)

    def summarise(self, state: ThresholdState, posterior: Posterior) -> pd.DataFrame:
        results, targets = super().summarise(state, posterior), state.signal.targets
        return results.assign(background_p_value=np.resize(targets.p_value, len(results)))

    def estimates(
        self, state: ThresholdState, posterior: Posterior, results: pd.DataFrame
    ) -> dict[str, pd.DataFrame]:
        return state.signal.tables() | super().estimates(state, posterior, results)

    def methods(self, *, bayesian: bool) -> Methods:
        learnt = self.prior == "two_step" or self.precision is not None
        sentences = [
            self._signal_sentence(),
            "Each target's counts were negative binomial about a background plus a signal with the mixed "
            f"design {self.design}.",
            f"The coefficients had a normal prior, {self._prior_origin()}."
            if learnt
            else f"The mean log2 expression had a normal prior with sd {self.mean_sd:g}.",
            *self._mixed_sentences(bayesian=bayesian),
        ]
        return Methods(sentences, (GEODIFF,))

    def plots(self, state: ThresholdState, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        yield from super().plots(state, posterior, results)
        yield from signal_plots(state.signal.tables()["rois"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        options = {"design": "~ region + (1 | slide)", "contrast": ["region", "tubule", "glomerulus"]}
        return replace(simulate(seed, features or 2000, samples or 32), options=options)

    def _abundance(self, state: ThresholdState, posterior: Posterior) -> np.ndarray:
        return site_summaries(posterior)[0]["coef"] @ state.study.design.matrix.mean(axis=0) / LOG2

    def _background_priors(self) -> BackgroundPriors:
        return BackgroundPriors(np.float64(self.background_sd), np.float64(self.mean_sd * LOG2))
