"""Counts on a log scale whose expectation does not depend on sequencing depth.

log(count / size + c) is biased at low counts, and more so in shallow samples, so groups of unequal depth seem
to differ. Here a count becomes the expected harmonic number, 1 + 1/2 + ... + 1/n, of the n reads that would
be left of it at one common depth. For a Poisson count whose mean at that depth is x, this has the expectation

    Ein(x) = log(x) + 0.577 + E1(x)

in every sample. That is log(x) plus a constant from about 3 reads on, and goes smoothly to 0 below.
"""

import numpy as np
from scipy.special import digamma, exp1, gammaln, xlogy

from countzoo.design.design import among_replicates

_SUMMED = 3
"""Counts up to this are summed term by term."""
_NEGLIGIBLE_EXPONENT = 14.0


def depth_shares(log_size: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The common depth over each sample's. It is the least, unless a sample is far below its replicates."""
    of_groups = np.log(among_replicates(np.exp(log_size), design)).min(axis=-1, keepdims=True)
    return np.exp(np.maximum(log_size.min(axis=-1, keepdims=True), of_groups - np.log(3)) - log_size)


def log_counts(counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of genes x samples, in natural logs. Every gene must have a read."""
    shares = np.broadcast_to(shares, counts.shape)
    logs = _expected_harmonic(counts, np.minimum(shares, 1))
    if (shallow := shares > 1).any():
        # These cannot be thinned to the common depth. They get the difference at the gene's own level.
        level = counts.sum(axis=1) / (1 / shares).sum(axis=1)
        level = level[np.nonzero(shallow)[0]]
        logs[shallow] += ein(level) - ein(level / shares[shallow])
    return logs


def ein(mean: np.ndarray) -> np.ndarray:
    return np.log(mean) + np.euler_gamma + exp1(mean)


def attenuation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The difference between two positive levels of the scale, over the log ratio of their means."""
    apart = np.abs(first - second) > 0.02 * np.minimum(first, 1)
    log_ratio = np.where(apart, log_mean(first) - log_mean(second), 1)
    return np.where(apart, (first - second) / log_ratio, slope(first))


def level_of(log_mean: np.ndarray) -> np.ndarray:
    """`ein` of the mean, from a table."""
    return np.interp(log_mean, _LOG_MEANS, _LEVELS) + np.maximum(log_mean - _LOG_MEANS[-1], 0)


def log_mean(level: np.ndarray) -> np.ndarray:
    """The inverse of `level_of`."""
    return np.interp(level, _LEVELS, _LOG_MEANS) + np.maximum(level - _LEVELS[-1], 0)


def slope(level: np.ndarray) -> np.ndarray:
    """Of the scale against the log of the mean."""
    return np.interp(level, _LEVELS, -np.expm1(-_MEANS))


def poisson_variance(level: np.ndarray) -> np.ndarray:
    """On this scale, at the common depth. At another, it is about this times the depth's share."""
    return np.interp(level, _LEVELS, _VARIANCES) * np.exp(-np.maximum(level - _LEVELS[-1], 0))


def _expected_harmonic(counts: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The sum over j <= count of (1 - (1 - kept)^j) / j."""
    sums = digamma(counts + 1) + np.euler_gamma + np.log(kept)
    decay = -np.log1p(-np.minimum(kept, 1 - 1e-16))
    # What that lacks is the rest of the series of (1 - kept)^j / j, here by the Euler-Maclaurin formula.
    some = (counts > _SUMMED) & (counts * decay < _NEGLIGIBLE_EXPONENT)
    start, rate = counts[some] + 0.5, decay[some]
    sums[some] += exp1(rate * start) - np.exp(-rate * start) * (rate + 1 / start) / (24 * start)
    few = counts <= _SUMMED
    reads, lost = counts[few], 1 - kept[few]
    sums[few] = sum((reads >= j) * (1 - lost**j) / j for j in range(1, _SUMMED + 1))
    return sums


def _poisson_variances(means: np.ndarray) -> np.ndarray:
    reads = np.arange(int(3 * means.max()))
    chances = np.exp(xlogy(reads, means[:, None]) - means[:, None] - gammaln(reads + 1))
    return chances @ (digamma(reads + 1) + np.euler_gamma) ** 2 - ein(means) ** 2


_MEANS = np.geomspace(1e-6, 40, 600)
_LOG_MEANS, _LEVELS, _VARIANCES = np.log(_MEANS), ein(_MEANS), _poisson_variances(_MEANS)
