"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), for many units at once.

These are ArviZ's definitions. ArviZ takes one variable at a time, which would cost more than the sampling.
"""

import numpy as np
from numpyro.diagnostics import gelman_rubin
from scipy import fft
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
        ess = _effective_size(bulk)
    stuck = ~(np.ptp(split, axis=3) > 0).all(axis=2)
    return np.where(stuck, np.inf, r_hat).max(axis=1), np.where(stuck, 0, ess).min(axis=1)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks, and put the chain and draw axes first."""
    pooled = chains.reshape(*chains.shape[:2], -1)
    count, order = pooled.shape[-1], np.argsort(pooled)
    # A chain that stays put repeats a draw. Equal draws share the mean of their first and last ranks.
    ranked = np.take_along_axis(pooled, order, axis=-1)
    firsts = np.flatnonzero(np.diff(ranked, prepend=np.nan) != 0)
    ties = np.diff(firsts, append=ranked.size)
    quantiles = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    ranked_scores = np.repeat(quantiles[2 * (firsts % count) + ties - 1], ties).reshape(ranked.shape)
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, ranked_scores, axis=-1)
    return np.moveaxis(scores.reshape(chains.shape), (2, 3), (0, 1))


def _effective_size(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, from chain x draw x any other axes."""
    length, draws = chains.shape[1], chains.shape[0] * chains.shape[1]
    means, padded = chains.mean(axis=1, keepdims=True), fft.next_fast_len(2 * length)
    power = (np.abs(fft.rfft(chains - means, padded, axis=1)) ** 2).mean(axis=0)
    covariance = fft.irfft(power, padded, axis=0)[: (length - 1) // 2 * 2] / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + means.var(axis=0, ddof=1))
    correlation[0] = 1
    pairs = correlation[::2] + correlation[1::2]
    summed = np.logical_and.accumulate(pairs[:-1] > 0)
    next_lag = np.take_along_axis(correlation, 2 * summed.sum(axis=0, keepdims=True), axis=0)[0]
    time = 2 * (np.minimum.accumulate(pairs[:-1]) * summed).sum(axis=0) - 1 + np.maximum(next_lag, 0)
    # Antithetic chains can drive the autocorrelation time to zero or below; Stan bounds it so too.
    return draws / np.maximum(time, 1 / np.log10(draws))
