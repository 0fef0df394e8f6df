"""Each target's dispersion, drawn towards those of targets with as much signal, as for a moderated t test.

The log dispersions have a normal prior, learnt from all targets' Cox-Reid likelihoods. Were a count's
precision gamma distributed under the posterior, Wald's statistic would follow Student's t. So its mean gives
the dispersion, and its variance the degrees of freedom.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from countzoo.engine.chunks import map_units
from countzoo.models.geomx.de.modes import Modes, expected_counts
from countzoo.models.geomx.priors import LOG_DISPERSION_MEAN, LOG_DISPERSION_SD
from countzoo.numerics.linalg import diagonal, inverse_root
from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.special import log
from countzoo.numerics.subsample import evenly_by_rank
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays
from countzoo.results.effects import wald_test
from countzoo.results.table import LOG2

_KNOTS = LOG2 * np.arange(-14, 5)
_GRID = np.linspace(_KNOTS[0], _KNOTS[-1], 145)
"""Log dispersions. The likelihood is evaluated at the knots, and interpolated."""
_PRIOR_TARGETS = 2
"""The fixed prior of the Bayesian backends counts as this many, and so takes over in a tiny panel."""
_MOST_TARGETS = 2000
_EM_STEPS = 50


@dataclass(frozen=True)
class Moderated:
    dispersion: np.ndarray
    df: np.ndarray
    prior: np.ndarray | None = None
    """For each target, the mean and the sd of the normal prior on its log dispersion."""


@dataclass(frozen=True)
class ModeratedTest:
    """Wald's test under the weak prior, which a call must also pass when the user has chosen priors."""

    coef: np.ndarray
    root: np.ndarray
    moderated: Moderated

    @classmethod
    def fit(cls, units: Arrays, shared: Arrays, precision: np.ndarray, modes: Modes) -> "ModeratedTest":
        moderated, level, design = (
            moderate(units, shared, precision, modes),
            units["level"][:, None],
            shared["design"],
        )
        signal, mean = (
            expected_counts(modes.coef, each, level, shared) for each in (0, modes.background[:, None])
        )
        weights = _information(signal, mean, moderated.dispersion[:, None])
        factor = np.linalg.cholesky(
            np.einsum("tj,ja,jb->tab", np.nan_to_num(weights), design, design) + precision
        )
        coef = np.where(np.isfinite(modes.peak)[:, None], modes.coef, np.nan)
        return cls(coef, np.linalg.inv(factor).transpose(0, 2, 1), moderated)

    def p_value(self, contrast: np.ndarray) -> np.ndarray:
        return wald_test(self.coef @ contrast.T, contrast @ self.root, self.moderated.df)["p_value"]


def moderate(units: Arrays, shared: Arrays, precision: np.ndarray, modes: Modes) -> Moderated:
    """`units` and `shared` are the declaration's arguments, and `modes` the fits under `precision`."""
    fitted = units | {"coef": modes.coef, "background": modes.background}
    at_knots = map_units(_cox_reid, fitted, shared | {"precision": precision}, widest=64)
    likelihood = np.nan_to_num(at_knots) @ CubicSpline(_KNOTS, np.eye(len(_KNOTS)))(_GRID).T

    # The dispersion is that of signal and background together, so it follows the signal's part in the counts.
    total = units["counts"].sum(axis=1)
    trend = np.vander((total - units["level"]) / (total + units["level"]), 3)
    some = evenly_by_rank(total / units["level"], _MOST_TARGETS)
    slopes, sd = _learnt_prior(likelihood[some], trend[some])
    weights = _posterior(likelihood, trend @ slopes, sd)

    mean_count = units["counts"].mean(axis=1)
    of_count = 1 / (1 + np.outer(mean_count, np.exp(_GRID)))
    mean = (weights * of_count).sum(axis=1)
    variance = (weights * (of_count - mean[:, None]) ** 2).sum(axis=1)
    prior = np.column_stack([LOG_DISPERSION_MEAN + trend @ slopes, np.full(len(trend), sd)])
    return Moderated((1 / mean - 1) / mean_count, 2 / np.maximum(variance / mean**2, 1e-6), prior)


def _learnt_prior(likelihood: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, float]:
    """By EM: the trend's slopes, which start from the fixed prior's centre, and the sd about it."""
    slopes, sd = np.zeros(trend.shape[1]), float(LOG_DISPERSION_SD)
    for _ in range(_EM_STEPS):
        weights = _posterior(likelihood, trend @ slopes, sd)
        first, second = (weights @ (_GRID - LOG_DISPERSION_MEAN) ** power for power in (1, 2))
        ridge = (sd / LOG_DISPERSION_SD) ** 2 * np.eye(len(slopes))
        slopes = np.linalg.solve(trend.T @ trend + ridge, trend.T @ first)
        squares = (second - first**2 + (first - trend @ slopes) ** 2).sum()
        sd = np.sqrt((squares + _PRIOR_TARGETS * LOG_DISPERSION_SD**2) / (len(trend) + _PRIOR_TARGETS))
    return slopes, sd


def _posterior(likelihood: np.ndarray, departure: np.ndarray, sd: float) -> np.ndarray:
    return softmax(likelihood - ((_GRID - LOG_DISPERSION_MEAN - departure[:, None]) / sd) ** 2 / 2, axis=1)


def _information(signal: Any, mean: Any, dispersion: Any) -> Any:
    """What each count is expected to tell of its log2 signal."""
    return (LOG2 * signal) ** 2 / (mean + dispersion * mean**2)


def _cox_reid(unit: Tree, shared: Tree) -> Array:
    """The log-likelihood at the fitted means, less half the log determinant of their information."""
    design, signal = shared["design"], expected_counts(unit["coef"], 0, unit["level"], shared)
    mean = expected_counts(unit["coef"], unit["background"], unit["level"], shared)

    def at(dispersion: Array) -> Array:
        root = inverse_root(design.T * _information(signal, mean, dispersion) @ design + shared["precision"])
        return (
            NegativeBinomial(log(mean), dispersion).log_prob(unit["counts"]).sum() + log(diagonal(root)).sum()
        )

    return jax.lax.map(at, jnp.exp(_KNOTS))
