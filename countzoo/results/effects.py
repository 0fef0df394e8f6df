"""From a posterior, whether a mode or draws, to the estimates of a results table."""

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit

from countzoo.engine.spill import by_pieces
from countzoo.protocol import Arrays, Posterior
from countzoo.results.table import LOG2, sampled_effect


def site_summaries(posterior: Posterior) -> tuple[Arrays, Arrays]:
    """Every site's mode and standard error, or its posterior mean and sd."""
    if mode := posterior.mode:
        return mode.values, {site: np.linalg.norm(root, axis=-1) for site, root in mode.roots.items()}

    def moments(sites: Arrays) -> tuple[Arrays, Arrays]:
        return (
            {site: draws.mean(axis=(1, 2), dtype=float) for site, draws in sites.items()},
            {site: draws.std(axis=(1, 2), dtype=float, ddof=1) for site, draws in sites.items()},
        )

    return by_pieces(moments, posterior.draws)


def sampled_contrast(draws: np.ndarray, weights: np.ndarray) -> Arrays:
    """`draws` is units x chains x draws x coefficients."""
    return by_pieces(lambda piece: _contrast_columns(piece, weights), draws)


def _contrast_columns(draws: np.ndarray, weights: np.ndarray) -> Arrays:
    effects = draws.reshape(len(draws), -1, draws.shape[-1]) @ weights.T.astype(draws.dtype)
    if len(weights) == 1:
        return signed_effect(effects[..., 0])
    mean = effects.mean(axis=1)
    root = (effects - mean[:, None]).transpose(0, 2, 1) / np.sqrt(effects.shape[1] - 1)
    return {"tail": chdtrc(len(weights), squared_distance(mean, root)) / 2}


def chi_square_test(statistic: np.ndarray, rows: int, df: float | np.ndarray = np.inf) -> Arrays:
    """Referred to F if the variance behind it was estimated with finite degrees of freedom `df`."""
    known = np.isinf(df)
    tail = chdtrc(rows, statistic) if known.all() else fdtrc(rows, np.where(known, 1e9, df), statistic / rows)
    return {"p_value": tail, "statistic": statistic}


def wald_test(estimate: np.ndarray, root: np.ndarray, df: float | np.ndarray = np.inf) -> Arrays:
    """`estimate` is units x rows in natural logs, and `root` the root of each unit's covariance."""
    rows = estimate.shape[1]
    columns = chi_square_test(squared_distance(estimate, root), rows, df)
    if rows == 1:
        effect, error = estimate[:, 0] / LOG2, np.linalg.norm(root[:, 0], axis=1) / LOG2
        reach = stdtrit(df, 0.975) * error
        columns |= {"log2_fc": effect, "se": error, "lower": effect - reach, "upper": effect + reach}
    return columns


def smaller_tail(draws: np.ndarray) -> np.ndarray:
    """The local false sign rate, from draws along the second axis. A draw of zero counts for both signs."""
    return np.minimum((draws >= 0).mean(axis=1), (draws <= 0).mean(axis=1))


def margin_test(effect: np.ndarray, error: np.ndarray, margin: float, df: float | np.ndarray) -> np.ndarray:
    """The p-value for a change larger than the margin (TREAT, McCarthy and Smyth 2009)."""
    return stdtr(df, (margin - np.abs(effect)) / error) + stdtr(df, (-margin - np.abs(effect)) / error)


def signed_effect(draws: np.ndarray) -> Arrays:
    """From units x draws. With a prior this weak, twice the smaller tail behaves as a p-value does."""
    columns, count = sampled_effect(draws.astype(float)), draws.shape[1]
    lfsr = smaller_tail(draws)
    # Tails thinner than the draws can show are taken from the normal approximation.
    normal = ndtr(-np.abs(columns["log2_fc"] / columns["se"]))
    lfsr = np.where(lfsr * count < 5, np.minimum(normal, 5 / count), lfsr)
    return columns | {"lfsr": lfsr, "tail": lfsr}


def squared_distance(estimate: np.ndarray, root: np.ndarray) -> np.ndarray:
    """From zero, in standard errors. NaN for a unit whose covariance is undefined or singular."""
    covariance = (root @ root.transpose(0, 2, 1)).astype(float)
    usable = np.isfinite(covariance).all(axis=(1, 2))
    usable[usable] = np.linalg.slogdet(covariance[usable])[0] > 0
    distance = np.full(len(estimate), np.nan)
    distance[usable] = (
        estimate[usable] * np.linalg.solve(covariance[usable], estimate[usable, :, None])[..., 0]
    ).sum(axis=1)
    return distance
