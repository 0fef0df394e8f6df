"""Posterior predictive checks: do data simulated from the fit look like the data?

The fit has seen the data, so they lie closer to its best estimates than new data would. But if the model is
right, a draw from the posterior is as good as the true parameters (Johnson 2007): the data are then just one
more of the simulations from that one draw. So they are compared with each of a few draws' own simulations,
and a difference in either direction counts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import bdtrc, ndtr

from countzoo.checks import predictive_plots
from countzoo.errors import InputError
from countzoo.protocol import Arrays, Plot
from countzoo.results.fit_data import FitData

_DRAWS, _SIMULATIONS_EACH = 8, 10
_MOST_FEATURES, _FEWEST_FEATURES, _MOST_OBSERVATIONS = 200, 4, 60_000
_TAIL = 0.025
_NOTHING_SOUND = "No predictive check could be made, as no feature has a fit that converged."
# Misfit takes a difference that is both worth a mention and beyond chance.
_NOTABLE_SHARE, _CHANCE = 0.1, 1e-3
_NOTABLE_ZEROS = 0.03
_WIDEST_SD = 1.5


@dataclass(frozen=True)
class Check:
    name: str
    faults: tuple[str, str]
    """In words: that the data have more of it than the simulations, and that they have less."""
    remedy: str
    """If they have less. A model knows what to try if they have more."""
    statistics: np.ndarray
    """As draws x data sets x features. A draw's first data set is the real one, and the rest simulated."""
    is_notable: Callable[[float, float], bool]
    """Whether the data's mean over features differs enough from the simulations' to be worth a mention."""
    resolution: float = 0.0
    """What one observation adds to that mean, if it moves in steps."""

    @property
    def features(self) -> int:
        return self.statistics.shape[2]

    @property
    def observed(self) -> np.ndarray:
        return self.statistics[:, 0].mean(axis=0)

    @property
    def simulated(self) -> np.ndarray:
        return self.statistics[:, 1:].mean(axis=(0, 1))

    @property
    def ratio(self) -> float:
        """Of the data's mean over features to the simulations'."""
        return self.observed.mean() / self.simulated.mean() if self.simulated.any() else np.nan

    @property
    def fails(self) -> np.ndarray:
        return self._fails(1) | self._fails(-1)

    @property
    def failing(self) -> int:
        return int(self.fails.sum())

    @property
    def side(self) -> int:
        """1 if the data have more than the model allows, -1 if less, and 0 if they show no misfit."""
        if side := self._pooled_side():
            return side
        failing = {side: self._fails(side).sum() for side in (1, -1)}
        side = max(failing, key=failing.__getitem__)
        by_chance = bdtrc(failing[side] - 1, self.features, _TAIL)
        return side if failing[side] > _NOTABLE_SHARE * self.features and by_chance < _CHANCE else 0

    @property
    def shows_misfit(self) -> bool:
        return self.side != 0

    @property
    def finding(self) -> str:
        more = self.side > 0
        consequence = "Error rates may be too optimistic" if more else "Real changes may be missed"
        return (
            f"Over the {self.features:,} features checked, {self.faults[not more]} than the fit predicts; "
            f"{self._fails(self.side).sum():,} show it on their own. {consequence}."
        )

    def _fails(self, side: int) -> np.ndarray:
        signed = side * self.statistics
        return (signed[:, 1:] >= signed[:, :1]).mean(axis=(0, 1)) < _TAIL

    def _pooled_side(self) -> int:
        """With few samples a feature says little, but all of them together may say much."""
        observed, simulated = self.observed.mean(), self.simulated.mean()
        if not self.is_notable(observed, simulated):
            return 0
        # The error at a single draw, which averaging over draws can only lessen.
        variance = self.statistics[:, 1:].mean(axis=2).var(axis=1, ddof=1).mean() + self.resolution**2
        by_chance = 2 * ndtr(-abs(observed - simulated) / np.sqrt(variance))
        return int(np.sign(observed - simulated)) if by_chance < _CHANCE else 0


@dataclass(frozen=True)
class PredictiveChecks:
    checks: list[Check]
    plots: list[Plot]
    note: str
    """What was checked, or why nothing was."""


def check_predictions(fit: FitData) -> PredictiveChecks:
    random = np.random.default_rng(fit.backend.seed)
    try:
        data, simulations = _simulate(fit, random)
    except InputError as error:
        return PredictiveChecks([], [], f"No predictive check could be made. {error}")
    except NotImplementedError:
        return PredictiveChecks([], [], "No predictive check could be made: the likelihood has no sampler.")

    checks, plots, note = [], [], _NOTHING_SOUND
    for name, observed in data.items():
        if name not in simulations or simulations[name].shape[2:] != observed.shape:
            note = f"No predictive check could be made, as the model has no observed site {name!r}."
            continue
        sets = _data_sets(observed, simulations[name])
        if not sets.size:
            continue
        suffix = f": {name}" if len(data) > 1 else ""
        subject = f"the {name}'s readings" if suffix else "the data"
        for check, plot in _checks_of(sets, subject, suffix):
            checks.append(check)
            plots.append(plot)
        caption = (
            "Each observation's rank among the simulations from one posterior draw; level if the model is "
            "right. Towers at the ends mean more variation than the model allows, and a hump means less."
        )
        draw = partial(predictive_plots.rank_plot, shares=_rank_shares(sets, random))
        plots.append(Plot(f"Predictive ranks{suffix}", caption, draw))
        note = (
            f"The data of {sets.shape[2]:,} features, drawn at random where there are more, against "
            f"{_DRAWS * _SIMULATIONS_EACH} simulations from the fit. "
            f"Up to {2 * _TAIL:.0%} fail a check by chance."
        )
    return PredictiveChecks(checks, plots, note)


def _simulate(fit: FitData, random: np.random.Generator) -> tuple[Arrays, Arrays]:
    """Some features' data; and their simulations, as draws x simulations x the same axes."""
    fit = _with_bounded_draws(fit).with_fewer_draws(_DRAWS)
    features = fit.features()
    if not len(rows := random.permutation(np.flatnonzero(features.converged))):
        return {}, {}
    first = fit.model.label(fit.state, features.draws(rows[:1]), rows[:1]).observed
    count = _MOST_OBSERVATIONS // max(values.size for values in first.values())
    rows = rows[: np.clip(count, _FEWEST_FEATURES, _MOST_FEATURES)]
    draws = features.draws(rows)

    def repeated(values: np.ndarray) -> np.ndarray:
        turns = np.arange(_DRAWS)
        chosen = values[:, turns % values.shape[1], turns % values.shape[2]]
        return np.repeat(chosen[:, :, None], _SIMULATIONS_EACH, axis=2)

    simulations = fit.backend.predictive(features.problem, {k: repeated(v) for k, v in draws.items()}, rows)
    data = fit.model.label(fit.state, draws, rows).observed
    return data, {name: np.moveaxis(values, 0, 2) for name, values in simulations.items()}


def _with_bounded_draws(fit: FitData) -> FitData:
    """A likelihood may be flat on one side of its maximum, as where the dispersion or a group's mean is zero.
    The normal approximation then spreads over thousands of log units, also on the side that the data forbid.
    """
    posterior, mode = fit.posterior, fit.posterior.mode
    if mode is None or not mode.root.size or fit.model.problem(fit.state).has_priors:
        return fit
    root = mode.root.copy()
    wide = np.flatnonzero(posterior.converged)
    wide = wide[np.linalg.norm(root[wide], axis=2).max(axis=1) > _WIDEST_SD]
    axes, sds, _ = np.linalg.svd(root[wide])
    root[wide] = axes * np.minimum(sds, _WIDEST_SD)[:, None]
    return replace(fit, posterior=replace(posterior, mode=replace(mode, root=root)))


def _data_sets(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """As draws x data sets x features x observations. Absent cells are NaN in all; empty features go."""
    real = np.broadcast_to(observed, (len(simulated), 1, *observed.shape))
    sets = np.concatenate([real, simulated], axis=1, dtype=float)
    sets = sets.reshape(*sets.shape[:2], -1, observed.shape[-1] if observed.ndim > 1 else 1)
    present = np.asarray(np.isfinite(sets).all(axis=(0, 1)))
    return np.where(present, sets, np.nan)[:, :, present.any(axis=1)]


def _checks_of(sets: np.ndarray, subject: str, suffix: str) -> Iterator[tuple[Check, Plot]]:
    is_counts = bool((np.isnan(sets) | (sets >= 0) & (sets == sets.round())).all())
    cells = np.isfinite(sets[0, 0]).sum(axis=1)
    # Roots keep a rare huge simulation from setting the scale. The data help to set it, as each simulation
    # does, so that they do not stand out for having been left out.
    values = np.sqrt(sets) if is_counts else sets
    squares = (values - values.mean(axis=1, keepdims=True)) ** 2
    variance = squares.mean(axis=1, keepdims=True)
    check = Check(
        f"predictive spread{suffix}",
        (f"{subject} vary more (are overdispersed)", f"{subject} vary less (are underdispersed)"),
        "The model predicts too much variation. Let the dispersion be estimated, or give it a prior that "
        "allows smaller values.",
        np.nansum(squares / np.where(variance > 1e-20, variance, np.nan), axis=3) / cells,
        _spread_is_notable,
    )
    caption = (
        "A feature's squared residuals over those of its simulations. Points lie around 1 if the model is "
        "right, above it if the data vary more than the model allows, and below if they vary less."
    )
    ratio = (check.observed + 1e-9) / (check.simulated + 1e-9)
    means = np.nanmean(sets[0, 0], axis=1)
    draw = partial(predictive_plots.spread_plot, means=means, ratio=ratio, fails=check.fails)
    yield check, Plot(f"Predictive spread{suffix}", caption, draw)

    zeros = (sets == 0).sum(axis=3) / cells
    if is_counts and (zeros[:, 0].any() or zeros[:, 1:].mean() > _NOTABLE_ZEROS):
        check = Check(
            f"predictive zeros{suffix}",
            (f"{subject} have more zeros", f"{subject} have fewer zeros"),
            "The model predicts too many zeros. If it has zero inflation, leave that out or let its share "
            "be smaller; otherwise allow a smaller dispersion.",
            zeros,
            _zeros_are_notable,
            (1 / cells).mean() / len(cells),
        )
        caption = (
            "Each feature's share of zeros. Points far above the line have more than the model explains, "
            "and points far below it have fewer."
        )
        draw = partial(
            predictive_plots.zeros_plot, expected=check.simulated, observed=check.observed, fails=check.fails
        )
        yield check, Plot(f"Predictive zeros{suffix}", caption, draw)


def _spread_is_notable(observed: float, simulated: float) -> bool:
    """There is more leeway above, as a mode puts the dispersion of a few samples too low."""
    return not 0.8 * simulated <= observed <= 1.5 * simulated


def _zeros_are_notable(observed: float, simulated: float) -> bool:
    """There is more leeway below: doubt about a small mean adds zeros, up to a tenth in 2 + 2 samples."""
    if abs(observed - simulated) < _NOTABLE_ZEROS:
        return False
    return not max(simulated / 4, simulated - 0.12) <= observed <= 1.5 * simulated


def _rank_shares(sets: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """How often the data take each rank. Ties are broken at random, so that counts' ranks can be uniform."""
    observed, simulated = sets[:, :1], sets[:, 1:]
    below, tied = (simulated < observed).sum(axis=1), (simulated == observed).sum(axis=1)
    ranks = (below + random.integers(tied + 1))[:, np.isfinite(sets[0, 0])]
    return np.bincount(ranks.ravel(), minlength=sets.shape[1]) / ranks.size
