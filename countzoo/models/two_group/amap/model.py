"""The stages of `amap`, in order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import ndtr, softmax

from countzoo.engine.chunks import take
from countzoo.errors import warn
from countzoo.models.advice import freer_counts
from countzoo.models.methods import AMAP_TEST, TWO_GROUPS
from countzoo.models.rnaseq.options import known_dispersion
from countzoo.models.two_group import plots
from countzoo.models.two_group.amap import declared, integrals
from countzoo.models.two_group.amap.declaration import change_line, gene
from countzoo.models.two_group.amap.draws import draw_effect_classes, summarise
from countzoo.models.two_group.amap.effect_prior import Effects, Evidence, Limits, fit_effects
from countzoo.models.two_group.amap.level_prior import fit_level_classes
from countzoo.models.two_group.amap.options import Options
from countzoo.models.two_group.base import TwoGroupModel, TwoGroupState
from countzoo.models.two_group.declared import LEAST_WEIGHT
from countzoo.models.two_group.hypotheses import Hypothesis
from countzoo.models.two_group.likelihood_curves import Curves, LevelPrior, draw_nuisance, tabulate
from countzoo.models.two_group.marginal_likelihood import GammaVariable
from countzoo.models.two_group.predictive import with_unwanted_variation
from countzoo.numerics.noise import stream_of
from countzoo.protocol import Arrays, Features, Labelled, Methods, Posterior, Problem
from countzoo.results.table import LOG2

_LEAST_SD = 0.1
_NOISE_WIDTHS = 2
"""No normal is narrower than this many times the noise, or it could take the null's genes for its own."""


@dataclass(frozen=True)
class State(TwoGroupState):
    shapes: np.ndarray
    rates: np.ndarray
    curves: Curves
    effects: Effects


class AMAP(Options, TwoGroupModel[State]):
    """The test between two groups with the most power on average, under a prior learnt from all genes."""

    name: ClassVar[str] = "amap"
    backends: ClassVar[tuple[str, ...]] = ("em", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        groups, pilot = self._first_pass(data, known_dispersion(self.likelihood, self.dispersion))
        levels = fit_level_classes(pilot.level, self.abundance_classes)
        members = softmax(levels.log_joint(pilot.level), axis=1)
        curves = tabulate(pilot, _level_prior(levels.shapes, levels.rates), members.argmax(axis=1))
        least_sd = max(_LEAST_SD, _NOISE_WIDTHS * pilot.resolution(self.noise_fold_change))
        effects = fit_effects(
            Evidence(*integrals.gather(curves, levels.weights), members / levels.weights),
            pilot.estimate,
            pilot.widened_error,
            Limits(least_sd, self.tolerance, self.max_iterations),
            self.components,
        )
        if not effects.converged:
            warn(
                f"The prior's EM was still rising after {len(effects.trace):,} iterations. Raise the model's "
                "max_iterations, or ask for fewer components."
            )
        return State(groups, pilot, levels.shapes, levels.rates, curves, effects)

    def problem(self, state: State) -> Problem:
        pilot, effects = state.pilot, state.effects
        units = pilot.units() | {"error": pilot.widened_error}
        shared = {
            "side": state.groups.side,
            "inflation": np.float64(pilot.inflation),
            "weights": effects.weights,
            "shapes": state.shapes,
            "rates": state.rates,
            "means": effects.means,
            "sds": effects.sds,
        }
        start = {"level": np.exp(pilot.level), "alpha": 1 / pilot.dispersion, "standard": 0 * pilot.level}
        return Problem(gene, state.groups.names, units, shared, start, solution=_Integrated(state))

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        def with_classes(rows: np.ndarray) -> Arrays:
            draws = units.draws(rows)
            return draws | {"effect_class": draw_effect_classes(units.problem, draws, rows)}

        genes = replace(units, draws=with_classes) if posterior.draws else units
        return with_unwanted_variation(genes, state.pilot, partial(_changes, state))

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        problem = self.problem(state)
        shared = problem.shared | {"weights": state.effects.weights + LEAST_WEIGHT}
        return Problem(
            declared.gene, problem.names, problem.units | {"seen": problem.units["counts"]}, shared
        )

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        return {
            "effects": "a mixture of normals and a point at zero, learnt from all genes",
            "expression levels": "a mixture of gamma distributions, learnt from all genes",
        } | ({"dispersions": "inverse gamma, learnt from all genes"} if state.pilot.alpha else {})

    def label(self, state: State, draws: Arrays, rows: np.ndarray) -> Labelled:
        return super().label(state, draws | {"change": _changes(state, draws, rows)}, rows)

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        effects = state.effects
        abundance, effect = np.indices(effects.weights.shape).reshape(2, -1)
        components = {
            "abundance_class": abundance,
            "effect_class": effect,
            "weight": effects.weights.ravel(),
            "level_shape": state.shapes[abundance],
            "level_rate": state.rates[abundance],
            "log2_fc_mean": effects.means[effect] / LOG2,
            "log2_fc_sd": effects.sds[effect] / LOG2,
        }
        grid = plots.LOG2_GRID
        below = ndtr((grid[:, None] * LOG2 - effects.means[1:]) / effects.sds[1:])
        share = np.column_stack([grid >= 0, below]) @ effects.weights.sum(axis=0)
        return super().estimates(state, posterior, results) | {
            "prior": pd.DataFrame(components).rename_axis("component"),
            "fold_changes": pd.DataFrame({"share_below": share}, pd.Index(grid, name="log2_fc")),
            "trace": pd.DataFrame({"log_likelihood": effects.trace}).rename_axis("iteration"),
        }

    def more_room(self, misfits: list[str]) -> list[str]:
        return freer_counts(self)

    def more_steps(self) -> str:
        return f"max_iterations = {max(4 * self.max_iterations, 200)}"

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        family = "Poisson" if self.likelihood == "poisson" else "negative binomial"
        model = (
            f"Two groups were compared by the AMAP test. Counts were {family}, and log fold changes came "
            "from a mixture of normals and a point at zero, learnt from all genes by EM."
        )
        return Methods([model, *self._shared_sentences(state)], (TWO_GROUPS, AMAP_TEST))

    def _columns(self, state: State, posterior: Posterior, hypothesis: Hypothesis) -> Arrays:
        if posterior.draws:
            return summarise(self.problem(state), posterior.draws, hypothesis)
        return integrals.summarise(state.curves, state.effects, hypothesis)


@dataclass(frozen=True)
class _Integrated:
    """What `em` reports: each gene's posterior under the fitted prior, by quadrature."""

    state: State

    def posterior(self) -> Posterior:
        finite = np.isfinite(self.state.curves.values + self.state.curves.slopes).all(axis=(1, 2))
        return Posterior(np.asarray(finite & self.state.effects.converged), diagnostics={})

    def draws(self, rows: np.ndarray, count: int, seed: int) -> Arrays:
        state, streams = self.state, stream_of(seed, self.state.groups.names[rows])
        draws = integrals.draw_changes(take(state.curves, rows), state.effects, streams, count)
        nuisance = draw_nuisance(state.pilot, _level_prior(state.shapes, state.rates), rows, streams, draws)
        draws = {name: values[:, None] for name, values in (draws | nuisance).items()}
        start, slope = _change_line(state, draws["effect_class"], rows)
        # At the point zero, `standard` has no effect and keeps its prior.
        standard = np.divide(draws["change"] - start, slope, out=draws["spare"], where=slope > 0)
        return {name: draws[name] for name in (*nuisance, "effect_class")} | {"standard": standard}


def _changes(state: State, draws: Arrays, rows: np.ndarray) -> np.ndarray:
    start, slope = _change_line(state, draws["effect_class"], rows)
    return start + slope * draws["standard"]


def _change_line(state: State, effect: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For genes x chains x draws of the effect class."""
    gene = state.pilot.estimate[rows, None, None], state.pilot.widened_error[rows, None, None]
    return change_line(state.effects.means[effect], state.effects.sds[effect], *gene)


def _level_prior(shapes: np.ndarray, rates: np.ndarray) -> LevelPrior:
    return LevelPrior(GammaVariable(level=1.0), shapes, rates)
