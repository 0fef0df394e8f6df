"""Targets whose counts reject the effect that the prior leaves them.

A normal prior has no room for an effect far beyond the high genes'. The fit then keeps the effect small and
raises the dispersion instead, so a marker gene can look unchanged. Its residuals still follow the contrast.
"""

import numpy as np

from countzoo.protocol import Arrays, Problem
from countzoo.results.effects import wald_test
from countzoo.results.table import LOG2

_LEVEL = 0.05
_LEAST_STEP = 1.0
"""In log2, between two levels or over two sd of a covariate."""


def overshrunk(problem: Problem, sites: Arrays, rows: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """For the units in `rows`: whether a scoring step without the prior is both large and significant."""
    design, level = problem.shared["design"], problem.units["level"][rows, None]
    signal = level * problem.shared["signal_size"] * np.exp2(sites["coef"][rows] @ design.T)
    mean = signal + level * problem.shared["background_size"] * sites["background"][rows, None]
    sd = np.sqrt(mean + np.exp(sites["log_dispersion"][rows, None]) * mean**2)
    residuals, slopes = (problem.units["counts"][rows] - mean) / sd, signal / sd

    samples, size = design.shape
    products = (design[:, :, None] * design[:, None, :]).reshape(samples, -1)
    information = (slopes**2 @ products).reshape(-1, size, size) + 1e-8 * np.eye(size)
    root = np.linalg.inv(np.linalg.cholesky(information)).transpose(0, 2, 1)
    explained = np.einsum("ui,uij->uj", (slopes * residuals) @ design, root)
    left = (residuals**2).sum(axis=1) - (explained**2).sum(axis=1)
    scale = np.sqrt(np.maximum(left, 0) / (samples - size))
    spread = np.linalg.qr(contrast.T)[0].T @ root
    step = np.einsum("uij,uj->ui", spread, explained)
    p_value = wald_test(step, scale[:, None, None] * spread, samples - size)["p_value"]
    return (p_value < _LEVEL) & (np.linalg.norm(step, axis=1) / LOG2 > _LEAST_STEP)
