"""Posterior predictive checks: do data simulated from the fit look like the data?

A statistic of each feature's data is ranked among those of its simulations. The fit has seen the data, so
they tend to look tamer than the simulations do. Hence only too much spread, or too many zeros, counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import bdtrc

from countzoo.checks import predictive_plots
from countzoo.errors import InputError
from countzoo.protocol import Plot
from countzoo.results.fit_data import FitData

if TYPE_CHECKING:
    from xarray import DataArray

_DRAWS = 80
_MOST_FEATURES, _FEWEST_FEATURES, _MOST_OBSERVATIONS = 200, 4, 60_000
_TAIL = 0.025
_NOTHING_SOUND = "No predictive check could be made, as no feature has a fit that converged."
# Misfit takes a share of failing features that is both worth a mention and beyond chance.
_NOTABLE_SHARE, _CHANCE = 0.1, 1e-3


@dataclass(frozen=True)
class Check:
    name: str
    fault: str
    observed: np.ndarray
    """A statistic of each feature's data."""
    simulated: np.ndarray
    """The same of its simulations, as draws x features."""

    @property
    def fails(self) -> np.ndarray:
        return (self.simulated >= self.observed).mean(axis=0) < _TAIL

    @property
    def failing(self) -> int:
        return int(self.fails.sum())

    @property
    def features(self) -> int:
        return len(self.observed)

    @property
    def shows_misfit(self) -> bool:
        by_chance = bdtrc(self.failing - 1, self.features, _TAIL)
        return bool(self.failing > _NOTABLE_SHARE * self.features and by_chance < _CHANCE)

    @property
    def finding(self) -> str:
        return (
            f"In {self.failing:,} of {self.features:,} features checked, {self.fault} than in "
            f"{1 - _TAIL:.1%} of the simulations from the fit. Error rates may be too optimistic."
        )


@dataclass(frozen=True)
class PredictiveChecks:
    checks: list[Check]
    plots: list[Plot]
    note: str
    """What was checked, or why nothing was."""


def check_predictions(fit: FitData) -> PredictiveChecks:
    from countzoo.results.arviz import to_datatree  # xarray is slow to import.

    random = np.random.default_rng(fit.backend.seed)
    chains = next(iter(fit.posterior.draws.values())).shape[1] if fit.posterior.draws else 1
    try:
        features = fit.features()
        names = random.permutation(features.problem.names[features.converged])
        if not len(names):
            return PredictiveChecks([], [], _NOTHING_SOUND)
        sizes = [
            each.size for each in to_datatree(fit, names[:1], set(), 1)["observed_data"].data_vars.values()
        ]
        count = np.clip(_MOST_OBSERVATIONS // max(sizes), _FEWEST_FEATURES, _MOST_FEATURES)
        tree = to_datatree(fit, names[:count], {"posterior_predictive"}, -(-_DRAWS // chains))
    except InputError as error:
        return PredictiveChecks([], [], f"No predictive check could be made. {error}")
    except NotImplementedError:
        return PredictiveChecks([], [], "No predictive check could be made: the likelihood has no sampler.")

    checks, plots, note = [], [], _NOTHING_SOUND
    variables, predicted = tree["observed_data"].data_vars, tree["posterior_predictive"].data_vars
    for name in variables:
        if name not in predicted or predicted[name].shape[2:] != variables[name].shape:
            note = f"No predictive check could be made, as the model has no observed site {name!r}."
            continue
        observed, simulated = _by_feature(variables[name], predicted[name])
        if not len(observed):
            continue
        suffix = f": {name}" if len(variables) > 1 else ""
        subject = f"the {name}'s readings" if suffix else "the data"
        for check, plot in _checks_of(observed, simulated, subject, suffix):
            checks.append(check)
            plots.append(plot)
        caption = (
            "Each observation's rank among its simulations. Towers at the ends mean more variation than the "
            "model allows. A hump is usual with few samples, since the fit has seen them."
        )
        ranks = _ranks(observed, simulated, random)
        plots.append(
            Plot(f"Predictive ranks{suffix}", caption, partial(predictive_plots.rank_plot, ranks=ranks))
        )
        note = (
            f"The data of {len(observed):,} features, drawn at random where there are more, against "
            f"{len(simulated)} simulations from the fit. Up to {_TAIL:.1%} fail a check by chance."
        )
    return PredictiveChecks(checks, plots, note)


def _by_feature(observed: DataArray, predicted: DataArray) -> tuple[np.ndarray, np.ndarray]:
    """As features x observations, after the draws. Absent cells are NaN in both; empty features go."""
    width = observed.shape[-1] if observed.ndim > 1 else 1
    data = observed.to_numpy().astype(float).reshape(-1, width)
    simulated = predicted.transpose("chain", "draw", *observed.dims).to_numpy().astype(float)
    simulated = simulated.reshape(-1, *data.shape)
    present = np.isfinite(data) & np.isfinite(simulated).all(axis=0)
    kept = present.any(axis=1)
    return np.where(present, data, np.nan)[kept], np.where(present, simulated, np.nan)[:, kept]


def _checks_of(
    observed: np.ndarray, simulated: np.ndarray, subject: str, suffix: str
) -> Iterator[tuple[Check, Plot]]:
    both = np.concatenate([observed[None], simulated])
    is_counts = bool((np.isnan(both) | (both >= 0) & (both == both.round())).all())
    # Roots keep a rare huge simulation from setting the scale. The data help to set it, as each simulation
    # does, so that they do not stand out for having been left out.
    values = np.sqrt(both) if is_counts else both
    variance = values.var(axis=0)
    spread = np.nansum((values - values.mean(axis=0)) ** 2 / np.where(variance > 0, variance, np.nan), axis=2)
    check = Check(
        f"predictive spread{suffix}", f"{subject} vary more (are overdispersed)", spread[0], spread[1:]
    )
    caption = (
        "A feature's squared residuals over those of its simulations. Points far above 1 vary more than the "
        "model allows; somewhat below 1 is usual."
    )
    ratio = spread[0] / np.maximum(np.median(spread[1:], axis=0), 1e-9)
    means = np.nanmean(observed, axis=1)
    draw = partial(predictive_plots.spread_plot, means=means, ratio=ratio, fails=check.fails)
    yield check, Plot(f"Predictive spread{suffix}", caption, draw)

    if is_counts and (observed == 0).any():
        zeros = (both == 0).sum(axis=2) / np.isfinite(observed).sum(axis=1)
        check = Check(f"predictive zeros{suffix}", f"{subject} have more zeros", zeros[0], zeros[1:])
        caption = (
            "Each feature's share of zeros. Points far above the line have more than the model explains."
        )
        expected = zeros[1:].mean(axis=0)
        draw = partial(predictive_plots.zeros_plot, expected=expected, observed=zeros[0], fails=check.fails)
        yield check, Plot(f"Predictive zeros{suffix}", caption, draw)


def _ranks(observed: np.ndarray, simulated: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Between 0 and 1. Ties are broken at random, so that the ranks of counts can be uniform."""
    below, tied = (simulated < observed).sum(axis=0), (simulated == observed).sum(axis=0)
    return ((below + random.random(observed.shape) * (tied + 1)) / (len(simulated) + 1))[
        np.isfinite(observed)
    ]
