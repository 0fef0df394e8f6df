"""The stages of `dp_fold_change`, in order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.engine.chunks import take
from countzoo.errors import InputError, warn
from countzoo.models.declared import on_demand
from countzoo.models.methods import TWO_GROUPS
from countzoo.models.two_group import plots
from countzoo.models.two_group.base import TwoGroupModel, TwoGroupState
from countzoo.models.two_group.dp import declaration, declared, predictive, summary
from countzoo.models.two_group.dp.options import Hyperparameters, Options
from countzoo.models.two_group.dp.updates import Restaurant
from countzoo.models.two_group.hypotheses import Hypothesis
from countzoo.models.two_group.likelihood_curves import Curves, LevelPrior, draw_nuisance, tabulate
from countzoo.models.two_group.marginal_likelihood import GammaVariable
from countzoo.models.two_group.predictive import with_unwanted_variation
from countzoo.numerics.noise import stream_of
from countzoo.protocol import Arrays, Features, Methods, Posterior, Problem
from countzoo.results.table import LOG2

BETA = GammaVariable(level=-1.0, change=0.5, alpha=1.0)
"""beta = alpha / the reference's mean."""
_COARSE = 1.4
_CROWDED = 0.2
"""Genes that the last cluster, which takes the rest of the stick, may hold on average."""


@dataclass(frozen=True)
class State(TwoGroupState):
    hyperparameters: Hyperparameters
    curves: Curves
    cluster_sd: float
    """How far the intervals let a gene's log fold change lie from its cluster's."""


class DPFoldChange(Options, TwoGroupModel[State]):
    """A test between two groups whose prior on fold changes, a Dirichlet process, can take any shape."""

    name: ClassVar[str] = "dp_fold_change"
    backends: ClassVar[tuple[str, ...]] = ("gibbs", "svi", "nuts", "pyro")
    filter_option: ClassVar[str] = "min_total"
    state_type: ClassVar[type] = State

    def prepare(self, data: AnnData, *, bayesian: bool) -> State:
        if self.dispersion and (self.alpha_shape or self.alpha_rate):
            raise InputError("With a known dispersion, alpha has no prior. Leave out one or the other.")
        groups, pilot = self._first_pass(
            data, self.dispersion, alpha_shape=self.alpha_shape, alpha_rate=self.alpha_rate
        )
        chosen = self._hyperparameters(pilot)
        curves = tabulate(pilot, level_prior(chosen), np.zeros(len(pilot.level), int))
        return State(groups, pilot, chosen, curves, pilot.resolution(self.noise_fold_change))

    def problem(self, state: State) -> Problem:
        chosen, size = state.hyperparameters, state.hyperparameters.max_clusters
        prior: Any = tuple(map(np.float64, self.concentration_prior))
        shared = {
            "concentration": np.float64(self.concentration) if self.concentration else prior,
            "null_probability": np.float64(chosen.null_probability),
            "rho_shape": np.float64(chosen.rho_shape),
            "rho_rate": np.float64(chosen.rho_rate),
            "noise": np.float64(state.pilot.resolution(self.noise_fold_change)),
            "max_clusters": size,
        }
        # The first clusters lie among the bulk of the estimates, and lighter ones towards the extremes.
        ranks = 0.5 - (-1) ** np.arange(size) * (0.5 - 0.4 * 0.75 ** np.arange(size))
        start = {
            "concentration": np.array(prior[0] / prior[1]),
            "null_weight": np.array(chosen.null_probability),
            "gaps": np.full(size - 1, 0.35),
            "rho": np.exp(-np.quantile(state.pilot.estimate, ranks)),
        }
        return Problem(
            declaration.genes,
            np.array(["genes"]),
            {"curves": take(state.curves, None)},
            shared,
            take(start, None),
            updates=Restaurant,
        )

    def summarise(self, state: State, posterior: Posterior) -> pd.DataFrame:
        if len(state.groups.names) * posterior.draws["weights"][..., -1].mean() > _CROWDED:
            size = state.hyperparameters.max_clusters
            warn(f"The limit of {size} clusters binds, so the prior is cut short. Raise max_clusters.")
        return super().summarise(state, posterior)

    def features(self, state: State, posterior: Posterior, units: Features) -> Features:
        pilot, chosen, names = state.pilot, state.hyperparameters, state.groups.names
        tables, shape = _tables(posterior.draws), posterior.draws["weights"].shape[1:3]
        shared = predictive.mean_distribution(*tables) | _shared_by_genes(state)

        def draws(rows: np.ndarray) -> Arrays:
            streams = stream_of(0, names[rows])
            change = summary.draw_changes(take(state.curves, rows), *tables, streams)
            drawn = {"change": change, "class": np.zeros(change.shape, np.int8)}
            drawn = {"change": change} | draw_nuisance(pilot, level_prior(chosen), rows, streams, drawn)
            return {name: values.reshape(len(rows), *shape) for name, values in drawn.items()}

        label_free = (*declaration.IDENTIFIED, "clusters", "concentration")
        genes = Features(
            Problem(predictive.gene, names, pilot.units(), shared),
            draws,
            posterior.converged.repeat(len(names)),
            shared={name: posterior.draws[name] for name in label_free if name in posterior.draws},
        )
        return with_unwanted_variation(genes, pilot, lambda drawn, rows: drawn["change"])

    def declared(self, state: State, posterior: Posterior, features: Features) -> Problem:
        names, units = state.groups.names, state.pilot.units()
        priors = partial(declared.priors_from_others, state.curves, *_tables(posterior.draws))
        units |= {"seen": units["counts"]} | on_demand(priors, ("weights", "changes"), len(names))
        return Problem(declared.gene, names, units, _shared_by_genes(state))

    def priors_in_force(self, state: State, *, bayesian: bool) -> dict[str, str]:
        chosen = state.hyperparameters
        priors = {
            "effects": f"a Dirichlet process whose base measure put {chosen.null_probability:.2g} on no "
            f"change and the rest on Gamma({chosen.rho_shape:.3g}, {chosen.rho_rate:.3g}) for the "
            "reference's mean over the tested group's",
            "expression levels": f"Gamma({chosen.beta_shape:.3g}, {chosen.beta_rate:.3g}) for one over the "
            "product of the dispersion and the reference's mean",
        }
        if not self.concentration:
            priors["the concentration"] = "Gamma({:g}, {:g})".format(*self.concentration_prior)
        if state.pilot.alpha:
            shape, rate = (
                f"{given:g}" if given else "learnt" for given in (self.alpha_shape, self.alpha_rate)
            )
            priors["dispersions"] = f"inverse gamma (shape {shape}, scale {rate})"
        return priors

    def estimates(self, state: State, posterior: Posterior, results: pd.DataFrame) -> dict[str, pd.DataFrame]:
        weights, changes = _tables(posterior.draws)
        below = np.zeros((len(weights), len(plots.LOG2_GRID) + 1))
        np.add.at(
            below,
            (np.arange(len(weights))[:, None], np.searchsorted(plots.LOG2_GRID, changes / LOG2)),
            weights,
        )
        below = below.cumsum(axis=1)[:, :-1]
        lower, upper = np.quantile(below, [0.025, 0.975], axis=0)
        clusters = pd.Series(posterior.draws["clusters"].ravel().round().astype(int), name="clusters")
        chosen = vars(state.hyperparameters) | {
            "concentration": self.concentration or posterior.draws["concentration"].mean()
        }
        return super().estimates(state, posterior, results) | {
            "fold_changes": pd.DataFrame(
                {"share_below": below.mean(axis=0), "lower": lower, "upper": upper},
                pd.Index(plots.LOG2_GRID, name="log2_fc"),
            ),
            "clusters": clusters.value_counts(normalize=True).sort_index().to_frame("probability"),
            "hyperparameters": pd.Series(chosen, dtype=float).rename_axis("name").to_frame("value"),
        }

    def more_room(self, misfits: list[str]) -> list[str]:
        return ["leaving dispersion to be estimated"] * isinstance(self.dispersion, float)

    def methods(self, state: State, *, bayesian: bool) -> Methods:
        model = (
            "Two groups' counts were negative binomial, and the fold changes had a Dirichlet process prior "
            "whose base measure has a point mass at no change."
        )
        noise = (
            f"{self.noise_fold_change:g}-fold"
            if self.noise_fold_change
            else "the lower quartile of the genes' standard errors"
        )
        unseen = "" if self.noise_fold_change == 1 else f"Changes of at most {noise} counted as none."
        return Methods([model, unseen, *self._shared_sentences(state)], (TWO_GROUPS,))

    def _columns(self, state: State, posterior: Posterior, hypothesis: Hypothesis) -> Arrays:
        noise = state.pilot.resolution(self.noise_fold_change)
        if not self.noise_fold_change and np.exp(noise) > max(_COARSE, self.min_fold_change):
            warn(
                f"The genes are so noisy that changes up to {np.exp(noise):.2f}-fold count as none. "
                "A smaller noise_fold_change finds more, at a risk of calling unchanged genes."
            )
        tables, hypothesis = _tables(posterior.draws), replace(hypothesis, noise=noise)
        columns = summary.summarise(state.curves, *tables, hypothesis)
        if state.cluster_sd:
            # Real changes are not exactly a few clusters', which would make the best intervals too short.
            smooth = summary.summarise(
                state.curves, *summary.smoothed_prior(*tables, state.cluster_sd), hypothesis
            )
            columns["lower"] = np.minimum(columns["lower"], smooth["lower"])
            columns["upper"] = np.maximum(columns["upper"], smooth["upper"])
        return columns


def level_prior(chosen: Hyperparameters) -> LevelPrior:
    return LevelPrior(BETA, np.array([chosen.beta_shape]), np.array([chosen.beta_rate]))


def _shared_by_genes(state: State) -> dict[str, Any]:
    return {
        "side": state.groups.side,
        "inflation": np.float64(state.pilot.inflation),
        "beta_shape": np.float64(state.hyperparameters.beta_shape),
        "beta_rate": np.float64(state.hyperparameters.beta_rate),
    }


def _tables(draws: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The weights and changes, as draws x tables."""
    weights, changes = (draws[name].reshape(-1, draws[name].shape[-1]) for name in ("weights", "changes"))
    return weights.astype(float), changes.astype(float)
