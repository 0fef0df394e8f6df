"""The stages of `threshold_norm`, in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.counts import sample_column
from countzoo.errors import InputError, warn
from countzoo.models.geomx.norm.declaration import target, target_on_slides
from countzoo.models.geomx.norm.modes import slide_modes
from countzoo.models.geomx.norm.options import Options
from countzoo.models.geomx.norm.plots import expression_plot
from countzoo.models.geomx.norm.slides import Slides
from countzoo.models.geomx.priors import read_precision, second_moments, two_step_precision
from countzoo.models.geomx.simulate import simulate
from countzoo.models.geomx.threshold.plots import signal_plots
from countzoo.models.geomx.threshold.signal_stage import Signal, TwoStepModel, require_high
from countzoo.models.methods import GEODIFF
from countzoo.protocol import (
    FILTERED,
    NOT_CONVERGED,
    OK,
    Arrays,
    Features,
    Labelled,
    Methods,
    Plot,
    Posterior,
    Problem,
    Simulation,
)
from countzoo.results.effects import site_summaries

# A count below its background has no finite estimate, so the first pass needs some prior on each ROI.
_FIRST_PASS_SD = 5.0
_MANY_ROIS = 100


@dataclass(frozen=True)
class State:
    signal: Signal
    tested: np.ndarray
    slides: Slides
    precision: np.ndarray
    """Slides x places x places."""
    start: Arrays


class ThresholdNorm(Options, TwoStepModel[State]):
    """GeoMx: each target's log2 expression in each ROI, free of background and size."""

    name: ClassVar[str] = "threshold_norm"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "max_background_p"
    state_type: ClassVar[type] = State

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        self.warn_if_replaced("mean_sd", "prior_strength")
        signal = self.measure_signal(data)
        slides = self._slides(data.obs.loc[signal.targets.rois])
        tested = self.tested(signal.targets)
        if self.precision is None:
            precisions = [self._learnt_precision(signal, rois) for rois in slides.members()]
        else:
            precisions = self._given_precisions(signal.targets.rois, slides)

        expression = np.empty((tested.sum(), len(slides.slide)))
        background = np.empty((tested.sum(), len(slides.names)))
        for number, (rois, precision) in enumerate(zip(slides.members(), precisions, strict=True)):
            position, _ = self._modes(signal, tested, rois, precision)
            expression[:, rois], background[:, number] = position[:, :-1], position[:, -1]
        start = {"expression": slides.by_unit(expression), "background": background.ravel()}
        return State(signal, tested, slides, slides.blocks(precisions), start)

    def problem(self, state: State) -> Problem:
        targets, slides, count = state.signal.targets, state.slides, len(state.slides.names)
        units = {
            "counts": slides.by_unit(targets.counts[state.tested]),
            "level": targets.background[state.tested].repeat(count),
            "slide": np.tile(np.arange(count), state.tested.sum()),
        }
        shared = {
            "signal_size": slides.spread(state.signal.size_factors.values),
            "background_size": slides.spread(targets.size_factors),
            "precision": state.precision,
            "background_sd": np.float64(self.background_sd),
        }
        names = targets.names[state.tested]
        if count > 1:
            names = np.array([f"{name}:{slide}" for name in names for slide in slides.names])
        return Problem(target, names, units, shared, state.start)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        targets, matrices = state.signal.targets, self.matrices(state, posterior)
        status = np.full(len(targets.names), FILTERED, object)
        status[state.tested] = np.where(
            posterior.converged.reshape(-1, len(state.slides.names)).all(axis=1), OK, NOT_CONVERGED
        )
        expression = matrices["log2_expression"].reset_index(drop=True)
        table = {
            "feature": targets.names.astype(object),
            "status": status,
            "log2_expression": expression.mean(axis=1, skipna=False),
            "background_p_value": targets.p_value,
        }
        return pd.concat([pd.DataFrame(table), expression], axis=1)

    def matrices(self, state: State, posterior: Posterior) -> dict[str, pd.DataFrame]:
        targets, (values, errors) = state.signal.targets, site_summaries(posterior)
        features = pd.Index(targets.names, name="feature")
        tables = {"counts": pd.DataFrame(targets.counts.astype(np.int64), features, targets.rois)}
        for name, per_unit in (("log2_expression", values["expression"]), ("se", errors["expression"])):
            known = state.slides.gather(np.where(posterior.converged[:, None], per_unit, np.nan))
            tables[name] = pd.DataFrame(known, features[state.tested], targets.rois).reindex(features)
        return tables

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        """A target by itself, as the results name it, stands for all its slides."""
        problem, count = features.problem, len(state.slides.names)
        if count == 1:
            return problem
        targets, own = state.signal.targets.names[state.tested], problem.units
        whole = {
            "counts": own["counts"].reshape(len(targets), count, -1),
            "level": own["level"][::count],
            "slide": [{str(name): number for number, name in enumerate(state.slides.names)}] * len(targets),
        }
        units = {name: np.fromiter([*own[name], *whole[name]], object) for name in own}
        return Problem(target_on_slides, np.append(problem.names, targets), units, problem.shared)

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        raise InputError(
            "threshold_norm gives each ROI an expression of its own, from that ROI's counts, so it cannot "
            "predict other ROIs. Use threshold_de with a design."
        )

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        return {"differences between ROIs": f"normal, {self._prior_origin()}"} | self._weak_priors()

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        slides, units, rois = state.slides, self.problem(state).units, state.signal.targets.rois
        axis = "roi" if len(slides.names) == 1 else "place"
        real = slides.spread(np.ones(len(rois)))[units["slide"][rows]] > 0
        posterior = draws | {"expression": np.where(real[:, None, None], draws["expression"], np.nan)}
        counts = units["counts"][rows].astype(np.int64)
        observed = {"counts": counts if real.all() else np.where(real, counts, np.nan)}
        return Labelled(
            posterior, observed, dims={"expression": [axis], "counts": [axis]}, coords={"roi": rois}
        )

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        slides, rois, tables = state.slides, state.signal.targets.rois, state.signal.tables()
        layout = pd.DataFrame({"group": slides.names[slides.slide], "place": slides.place}, rois)
        precision = state.precision[slides.slide[:, None], slides.place[:, None], slides.place] * (
            slides.slide[:, None] == slides.slide
        )
        return tables | {
            "rois": tables["rois"].join(layout),
            "precision": pd.DataFrame(precision, pd.Index(rois, name="roi"), rois),
            "se": self.matrices(state, posterior)["se"],
        }

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        sentences = [
            self._signal_sentence(),
            "Each target's count in each ROI was Poisson about a background plus a signal.",
            f"The signal's log2 expression had a normal prior, {self._prior_origin()}.",
        ]
        return Methods(sentences, (GEODIFF,))

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        yield expression_plot(results[state.signal.targets.rois], state.slides.slide)
        yield from signal_plots(state.signal.tables()["rois"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return replace(simulate(seed, features or 2000, samples or 16), options={"by": "slide"})

    def _slides(self, rois: pd.DataFrame) -> Slides:
        column = self.by or ("slide" if "slide" in rois else "none")
        slides = Slides.of(pd.Series("all", rois.index) if column == "none" else sample_column(rois, column))
        if slides.place.max() >= _MANY_ROIS:
            warn(
                f"A group of {slides.place.max() + 1} ROIs shares one prior, whose cost grows with the cube "
                "of that number. To normalise smaller groups, name a sample column in `by`."
            )
        return slides

    def _learnt_precision(self, signal: Signal, rois: np.ndarray) -> np.ndarray:
        """Of one slide's ROIs."""
        contrasts = np.diff(np.eye(len(rois)), axis=0)
        precision = partial(
            two_step_precision, np.full(len(rois), 1 / len(rois)), contrasts, mean_sd=self.mean_sd
        )
        weak = precision(_FIRST_PASS_SD**2 * contrasts @ contrasts.T)
        position, converged = self._modes(signal, require_high(signal.high), rois, weak)
        return precision(second_moments(position[converged, :-1], contrasts), strength=self.prior_strength)

    def _given_precisions(self, rois: np.ndarray, slides: Slides) -> list[np.ndarray]:
        assert self.precision is not None
        matrix = read_precision(self.precision, rois)
        if matrix[slides.slide[:, None] != slides.slide].any():
            raise InputError('The given precision ties ROIs of different slides together. Set by = "none".')
        return [matrix[np.ix_(members, members)] for members in slides.members()]

    def _modes(
        self, signal: Signal, rows: np.ndarray, rois: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        targets, level = signal.targets, signal.targets.background[rows, None]
        size, floor = level * signal.size_factors.values[rois], level * targets.size_factors[rois]
        return slide_modes(targets.counts[np.ix_(rows, rois)], size, floor, precision, self.background_sd)
