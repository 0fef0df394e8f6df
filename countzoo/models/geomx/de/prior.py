"""The priors on the fixed effects: a weak one, or the two-step prior with a width for each target."""

import numpy as np
import pandas as pd

from countzoo.design.design import Design
from countzoo.engine.chunks import put, take
from countzoo.errors import InputError
from countzoo.models.geomx.de.modes import Modes, normal_modes
from countzoo.models.geomx.priors import WIDENING, read_precision, second_moments, two_step_precision
from countzoo.models.geomx.threshold.signal_stage import Signal, TwoStepModel, require_high
from countzoo.protocol import Arrays

WEAK_SD = 2.0
"""Two equal groups then differ with an sd of 16-fold, which restrains only what the background hides."""
WIDE_SHARE = 0.1
"""Of the targets, under heavy tails."""
# In the first pass, a contrast has just enough of a prior to stop where a group has no signal.
_FIRST_PASS_SD = 100.0
_WIDEST_RANGE = 10.0
"""A first-pass fit whose ROIs differ by more, in log2, has run away."""


def arguments(
    signal: Signal, design: Design, rows: np.ndarray, background_sd: float
) -> tuple[Arrays, Arrays]:
    """The declaration's own and shared arguments for the targets in `rows`, but for the priors'."""
    targets = signal.targets
    shared = {
        "design": design.matrix,
        "signal_size": signal.size_factors.values,
        "background_size": targets.size_factors,
        "background_sd": np.array(background_sd),
    }
    return {"counts": targets.counts[rows], "level": targets.background[rows]}, shared


def weak_precision(design: Design, mean_sd: float, sd: float = _FIRST_PASS_SD) -> np.ndarray:
    """`sd` is that of each contrast's part in the ROIs' expression. The first pass's is next to no prior."""
    mean_row = design.matrix.mean(axis=0)
    centred = design.matrix - mean_row
    return np.outer(mean_row, mean_row) / mean_sd**2 + centred.T @ centred / len(centred) / sd**2


def coef_precision(
    model: TwoStepModel, signal: Signal, design: Design, *, learn: bool, sd: float = _FIRST_PASS_SD
) -> np.ndarray:
    """In the design's internal basis. Without `learn`, the weak one with this `sd`."""
    if model.precision is not None:
        return design.basis.T @ read_precision(model.precision, design.coefficients) @ design.basis
    if not design.has_intercept:
        raise InputError(
            f"The prior needs a design with an intercept, and {design.formula!r} has none. Add one."
        )
    # The first internal column is the constant, so the other coefficients are contrasts.
    weak, contrasts = weak_precision(design, model.mean_sd), np.eye(design.matrix.shape[1])[1:]
    if not learn or not len(contrasts):
        return weak_precision(design, model.mean_sd, sd)
    first = normal_modes(*arguments(signal, design, require_high(signal.high), model.background_sd), weak)
    sound = np.isfinite(first.peak) & (np.ptp(first.coef @ design.matrix.T, axis=1) < _WIDEST_RANGE)
    return two_step_precision(
        design.matrix.mean(axis=0),
        contrasts,
        second_moments(first.coef[sound], contrasts),
        mean_sd=model.mean_sd,
        strength=model.prior_strength,
    )


def precision_table(precision: np.ndarray, design: Design) -> pd.DataFrame:
    """In the user's coefficients, so that it can be given as the option `precision`."""
    names, to_internal = pd.Index(design.coefficients, name="coefficient"), np.linalg.inv(design.basis)
    return pd.DataFrame(to_internal.T @ precision @ to_internal, names, names.rename(None))


def require_prior_on_mean(precision: np.ndarray, design: Design) -> None:
    if not (design.has_intercept and precision[0, 0] > 0):
        raise InputError("heavy_tails needs an intercept with a prior. Add one, or leave the option out.")


def widened(precision: np.ndarray) -> tuple[np.ndarray, float]:
    """The precision of the prior's wide part, and that part's log odds at zero."""
    of_mean = np.outer(precision[0], precision[0]) / precision[0, 0]
    odds = np.log(WIDE_SHARE / (1 - WIDE_SHARE)) - (len(precision) - 1) * np.log(WIDENING)
    return of_mean + (precision - of_mean) / WIDENING**2, odds


def higher_modes(units: Arrays, shared: Arrays, precision: np.ndarray) -> tuple[Modes, np.ndarray]:
    """Under heavy tails a target has a mode for each width: the higher, and whether it is the wide one."""
    wide_precision, prior_odds = widened(precision)
    wide = normal_modes(units, shared, wide_precision)
    modes = normal_modes(units, shared, precision, near=wide)
    is_wide = wide.peak + prior_odds > np.nan_to_num(modes.peak, nan=-np.inf)
    put(modes, is_wide, take(wide, is_wide))
    return modes, is_wide
