"""The fixed effects of every target: where their fit starts, and their two-step prior."""

from typing import Any

import numpy as np

from countzoo.data.design import Design
from countzoo.errors import InputError
from countzoo.models.geomx.de.declaration import target
from countzoo.models.geomx.priors import FLAT, WIDENING, read_precision, second_moments, two_step_precision
from countzoo.models.geomx.signal import Signal, TwoStepModel, require_high
from countzoo.numerics.chunks import put, take
from countzoo.numerics.modes import find_modes
from countzoo.protocol import Arrays, Problem

# In the first pass, a contrast has just enough of a prior to stop where a group has no signal.
_FIRST_PASS_SD = 100.0
_WIDEST_RANGE = 10.0
"""A first-pass fit whose ROIs differ by more, in log2, has run away."""


def arguments(
    signal: Signal,
    design: Design,
    rows: np.ndarray,
    precision: np.ndarray,
    background_sd: float,
    vagueness: float,
) -> tuple[Arrays, dict[str, Any], Arrays]:
    """The declaration's own and shared arguments for the targets in `rows`, and their starting sites."""
    targets = signal.targets
    units = {"counts": targets.counts[rows], "level": targets.background[rows]}
    shared = {
        "design": design.matrix,
        "signal_size": signal.size_factors.values,
        "background_size": targets.size_factors,
        "precision": precision,
        "background_sd": np.float64(background_sd),
        "vagueness": np.float64(vagueness),
    }
    excess = np.maximum(units["counts"] - np.outer(units["level"], targets.size_factors), 0) + 0.5
    log2_expression = np.log2(excess / np.outer(units["level"], signal.size_factors.values))
    count = len(excess)
    start = {"coef": log2_expression @ np.linalg.pinv(design.matrix).T}
    return units, shared, start | {"background": np.ones(count), "log_dispersion": np.full(count, -2.0)}


def coef_precision(model: TwoStepModel, signal: Signal, design: Design, *, learn: bool = True) -> np.ndarray:
    """In the design's internal basis. Without `learn`, the first pass's: a prior on the mean alone."""
    if model.precision is not None:
        return design.basis.T @ read_precision(model.precision, design.coefficients) @ design.basis
    if not design.has_intercept:
        raise InputError(
            f"The prior needs a design with an intercept, and {design.formula!r} has none. Add one."
        )
    # The first internal column is the constant, so the other coefficients are contrasts.
    mean_row, contrasts = design.matrix.mean(axis=0), np.eye(design.matrix.shape[1])[1:]
    centred = design.matrix - mean_row
    precision = (
        np.outer(mean_row, mean_row) / model.mean_sd**2
        + centred.T @ centred / len(centred) / _FIRST_PASS_SD**2
    )
    if not learn or not len(contrasts):
        return precision
    high = require_high(signal.high)
    sites, peak = find_modes(target, *arguments(signal, design, high, precision, model.background_sd, FLAT))
    sound = np.isfinite(peak) & (np.ptp(sites["coef"] @ design.matrix.T, axis=1) < _WIDEST_RANGE)
    spread = second_moments(sites["coef"][sound], contrasts)
    return two_step_precision(
        mean_row, contrasts, spread, mean_sd=model.mean_sd, strength=model.prior_strength
    )


def higher_modes(problem: Problem, wide_share: float) -> Arrays:
    """Under heavy tails a target can have a mode for each width. Its fit starts from the higher."""
    precision = problem.shared["precision"]
    of_mean = np.outer(precision[0], precision[0]) / precision[0, 0]
    widened = problem.shared | {"precision": of_mean + (precision - of_mean) / WIDENING**2}
    wide, wide_peak = find_modes(target, problem.units, widened, problem.start)
    narrow, narrow_peak = find_modes(target, problem.units, problem.shared, problem.start)
    odds = (
        wide_peak
        - narrow_peak
        + np.log(wide_share / (1 - wide_share))
        - (len(precision) - 1) * np.log(WIDENING)
    )
    put(narrow, odds > 0, take(wide, odds > 0))
    return narrow
