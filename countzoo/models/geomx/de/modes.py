"""Targets' modes under a normal prior, with the dispersion by maximum likelihood.

The learnt prior, the choice between its widths and the check of its shrinkage each take such a fit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units, take
from countzoo.models.geomx.dispersion import dispersion_of, first_cv, misfit
from countzoo.models.geomx.priors import FLAT, LOG_DISPERSION_MEAN, LOG_DISPERSION_SD
from countzoo.numerics.linalg import times
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays
from countzoo.results.table import LOG2

_LEAST_FIRST_CV = 0.03
_ROUNDS = (4, 4, 200)
"""Newton steps. A block waits for its slowest target, so the few slow ones go on in blocks of their own."""
_POISSON_CV = 1e-3


class Modes(NamedTuple):
    coef: np.ndarray
    background: np.ndarray
    cv: np.ndarray
    peak: np.ndarray
    """The log density, less its constants; NaN unless the search converged."""
    log_likelihood: np.ndarray


def normal_modes(units: Arrays, shared: Arrays, precision: np.ndarray, near: Modes | None = None) -> Modes:
    """`units` and `shared` are the declaration's arguments. `near` is the fit under another prior."""
    coef, cv = (near.coef, np.maximum(np.abs(near.cv), _LEAST_FIRST_CV)) if near else _start(units, shared)
    position, peak = np.column_stack([coef, np.ones(len(cv)), cv]), np.full(len(cv), np.nan)
    for steps in _ROUNDS:
        if (rows := np.isnan(peak)).any():
            common = shared | {"precision": precision, "max_iterations": np.array(steps)}
            position[rows], peak[rows] = map_units(
                _search, take((units, position), rows), common, widest=256, label="First fits"
            )
    coef, background, cv = position[:, :-2], position[:, -2], position[:, -1]
    penalty = (coef @ precision * coef).sum(axis=1) + ((background - 1) / shared["background_sd"]) ** 2
    return Modes(coef, background, cv, peak, peak + penalty / 2)


def starting_sites(units: Arrays, shared: Arrays, modes: Modes) -> Arrays:
    """The declaration's. A Poisson target's log dispersion is put where its flat prior will hold it."""
    mean = expected_counts(modes.coef, modes.background[:, None], units["level"][:, None], shared)
    # At the Poisson limit, the misfit grows by `slope` times the dispersion.
    slope = (units["counts"] - (units["counts"] - mean) ** 2).sum(axis=1) / 2
    poisson = (np.abs(modes.cv) < _POISSON_CV) & (slope > 0)
    log_dispersion = np.log(dispersion_of(modes.cv))
    for _ in range(3):
        pull = (LOG_DISPERSION_MEAN - log_dispersion[poisson]) / (FLAT * LOG_DISPERSION_SD) ** 2
        log_dispersion[poisson] = np.log(np.minimum(pull / slope[poisson], _POISSON_CV**2))
    return {"coef": modes.coef, "background": modes.background, "log_dispersion": log_dispersion}


def _start(units: Arrays, shared: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """By least squares on the log2 counts above the background."""
    level = units["level"][:, None]
    floor = level * shared["background_size"]
    excess = np.maximum(units["counts"] - floor, np.sqrt(floor) / 2 + 0.1)
    coef = np.log2(excess / (level * shared["signal_size"])) @ np.linalg.pinv(shared["design"]).T
    return coef, first_cv(units["counts"], expected_counts(coef, 1, level, shared))


def expected_counts(coef: Any, background: Any, level: Any, shared: Tree) -> Any:
    """Of one target in a kernel, or of many in NumPy."""
    growth = (np if isinstance(coef, np.ndarray) else jnp).exp(LOG2 * (coef @ shared["design"].T))
    return level * (shared["signal_size"] * growth + shared["background_size"] * background)


def _search(unit: Tree, shared: Tree) -> Tree:
    arguments, start = unit

    def potential(position: Array) -> Array:
        coef, background, cv = position[:-2], position[-2], position[-1]
        mean = expected_counts(coef, background, arguments["level"], shared)
        departure = (background - 1) / shared["background_sd"]
        penalty = times(times(shared["precision"], coef), coef) + departure**2
        return misfit(arguments["counts"], mean, cv).sum() + penalty / 2

    best = minimise(autodiff(potential), start, tolerance=1e-5, max_iterations=shared["max_iterations"])
    return best.position, jnp.where(best.converged, -best.value, jnp.nan)
