"""The stages of `threshold`, in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.engine.chunks import map_units
from countzoo.errors import InputError
from countzoo.models.geomx.priors import FLAT, WEAK_ON_DISPERSION
from countzoo.models.geomx.simulate import simulate
from countzoo.models.geomx.targets import Targets
from countzoo.models.geomx.threshold.declaration import LEVEL_SD, count, gene
from countzoo.models.geomx.threshold.new_rois import new_sizes
from countzoo.models.geomx.threshold.options import Options
from countzoo.models.geomx.threshold.plots import signal_plots
from countzoo.models.geomx.threshold.signal_stage import Signal, SignalModel, require_high
from countzoo.models.geomx.threshold.size_factors import SizeFactors, first_log_levels, fit_size_factors
from countzoo.models.methods import GEODIFF
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Features, Labelled, Methods, Plot, Posterior, Problem, Simulation
from countzoo.results.effects import site_summaries
from countzoo.results.table import EFFECT_COLUMNS, results_table

_LARGEST_RATIO = 1.5
"""How far above the background the convolution's threshold may go, which decides how many terms it sums."""


@dataclass(frozen=True)
class State:
    signal: Signal
    vagueness: float


class Threshold(Options, SignalModel[State]):
    """GeoMx: each ROI's signal size factor, from well-expressed genes above a background threshold."""

    name: ClassVar[str] = "threshold"
    backends: ClassVar[tuple[str, ...]] = ("laplace", "svi", "nuts", "pyro")
    state_type: ClassVar[type] = State

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        return State(self.measure_signal(data), 1.0 if bayesian or self.weak_priors else FLAT)

    def problem(self, state: State) -> Problem:
        targets, high, sizes = state.signal.targets, state.signal.high, state.signal.size_factors
        counts, threshold, terms = (
            targets.counts[high],
            sizes.threshold_ratio * targets.background[high],
            self._terms(targets, high),
        )
        shared = {
            "signal_size": sizes.values,
            "background_size": targets.size_factors,
            "vagueness": np.float64(state.vagueness),
            "terms": terms,
        }
        start = {
            "log_level": first_log_levels(counts, threshold, terms),
            "log_dispersion": np.full(len(counts), -2.0),
        }
        units = {"counts": counts, "threshold": threshold}
        return Problem(gene, targets.names[high], units, shared, start, has_priors=self.weak_priors)

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        problem, targets = self.problem(state), state.signal.targets
        values, errors = site_summaries(posterior)
        estimates = {
            "level": np.exp(values["log_level"]),
            "signal": values["signal"],
            "signal_se": errors["signal"],
            "dispersion": np.exp(values["log_dispersion"]),
            "log_likelihood": map_units(_log_likelihood, problem.units | values, problem.shared),
        }
        fitted = np.isin(np.arange(len(targets.names)), state.signal.high)
        descriptions = {"threshold": problem.units["threshold"]}
        table = results_table(
            targets.names, fitted, posterior, estimates, contrast="", descriptions=descriptions
        )
        return table.drop(columns=["contrast", *EFFECT_COLUMNS])

    def for_new_samples(self, state: State, features: Features, samples: pd.DataFrame) -> Features:
        problem = features.problem
        units = problem.units | {"counts": np.zeros((len(problem.names), len(samples)))}
        shared = problem.shared | new_sizes(self, state.signal, samples)
        return replace(features, problem=replace(problem, units=units, shared=shared))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        priors = {
            "a gene's level": f"log-normal about the threshold, with sd {LEVEL_SD:g}",
            "dispersions": WEAK_ON_DISPERSION,
        }
        return dict.fromkeys(priors, "flat") if state.vagueness == FLAT else priors

    def with_one_posterior(self) -> Self:
        return self.model_copy(update={"weak_priors": True})

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        targets = state.signal.targets
        observed = {"counts": targets.counts[state.signal.high[rows]].astype(np.int64)}
        return Labelled(draws, observed, dims={"counts": ["roi"]}, coords={"roi": targets.rois})

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        tables, probes = state.signal.tables(), state.signal.targets.probes
        # A well-expressed gene's signal in the ROI, from the fit: what the Q90 range stands in for.
        strong = (results["signal"] / np.maximum(probes, 1)).quantile(0.9)
        return tables | {"rois": tables["rois"].assign(fitted_signal=strong * tables["rois"]["signal_size"])}

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        counts = (
            "negative binomial, with a threshold in the mean that separates signal from background"
            if self.form == "threshold"
            else "the sum of a Poisson background and a negative binomial signal"
        )
        return Methods([self._signal_sentence(), f"Well-expressed genes' counts were {counts}."], (GEODIFF,))

    def plots(self, state: State, posterior: Posterior, results: pd.DataFrame) -> Iterator[Plot]:
        return signal_plots(state.signal.tables()["rois"])

    @classmethod
    def simulate(cls, seed: int, features: int | None = None, samples: int | None = None) -> Simulation:
        return simulate(seed, features or 2000, samples or 16)

    def _size_factors(self, targets: Targets, high: np.ndarray, given: np.ndarray | None) -> SizeFactors:
        free, terms = self.threshold == "estimate", self._terms(targets, require_high(high))
        sizes = fit_size_factors(targets, high, free_threshold=free, terms=terms, given=given)
        if terms and sizes.threshold_ratio > _LARGEST_RATIO:
            raise InputError(
                f"The convolution's background came out over {_LARGEST_RATIO} times the negatives', beyond "
                'what it sums exactly. Set threshold = "background".'
            )
        return sizes if given is None else replace(sizes, errors=np.full(len(given), np.nan))

    def _terms(self, targets: Targets, high: np.ndarray) -> int | None:
        """Enough for the largest Poisson mean, and eight of its standard deviations."""
        largest = _LARGEST_RATIO * targets.background[high].max() * targets.size_factors.max()
        terms = 16 * math.ceil((largest + 8 * math.sqrt(largest) + 10) / 16)
        return terms if self.form == "convolution" else None


def _log_likelihood(unit: Tree, shared: Tree) -> Tree:
    level, dispersion = jnp.exp(unit["log_level"]), jnp.exp(unit["log_dispersion"])
    sizes = shared["signal_size"], shared["background_size"]
    return count(level, dispersion, unit["threshold"], *sizes, shared["terms"]).log_prob(unit["counts"]).sum()
