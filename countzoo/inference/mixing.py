"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), for many units at once.

These are ArviZ's definitions. ArviZ takes one variable at a time, which would cost more than the sampling.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


def mixing(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's worst R-hat and bulk ESS, from draws as unit x chain x draw x parameter."""
    half = positions.shape[2] // 2
    series = np.moveaxis(positions, -1, 1)
    split = np.concatenate([series[..., :half], series[..., -half:]], axis=2)
    folded = np.abs(split - np.median(split, axis=(2, 3), keepdims=True))
    with np.errstate(all="ignore"):
        bulk = _normal_scores(split)
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(_normal_scores(folded)))
        draws = 2 * half * positions.shape[1]
        # Antithetic chains can drive the autocorrelation time to zero or below; Stan bounds it so too.
        ess = draws / np.maximum(draws / effective_sample_size(bulk), 1 / np.log10(draws))
    stuck = ~(np.ptp(split, axis=3) > 0).all(axis=2)
    return np.where(stuck, np.inf, r_hat).max(axis=1), np.where(stuck, 0, ess).min(axis=1)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks, and put the chain and draw axes first."""
    pooled = chains.reshape(*chains.shape[:2], -1)
    quantiles = ndtri((np.arange(pooled.shape[-1]) + 5 / 8) / (pooled.shape[-1] + 1 / 4))
    scores = np.empty_like(pooled)
    np.put_along_axis(scores, np.argsort(pooled), quantiles, axis=-1)
    return np.moveaxis(scores.reshape(chains.shape), (2, 3), (0, 1))
