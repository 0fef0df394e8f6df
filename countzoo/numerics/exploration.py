"""A density of a few dimensions whose every value is costly: its peak, and then a weighted sample of it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import softmax

LogDensity = Callable[[np.ndarray], np.ndarray]
"""Of each of some points, up to a constant."""

_REACH = 1.3
"""In sds: how far apart the points are from which a shape is judged."""
_NEAR = 0.3
_MOST_ROUNDS, _MOST_STEPS = 40, 12
_FAR_DOWN = 3.0
_TEMPERING = 0.6
_TOLERATED_MISFIT = 0.15
_SAMPLE, _CHEAP_SAMPLE = 256, 4096
_ENOUGH_SHARE = 0.4
_CANDIDATES = 509
"""A prime, so that evenly spaced ones do not fall in step with a Sobol sequence."""


class Peak(NamedTuple):
    centre: np.ndarray
    root: np.ndarray
    """Of the covariance that its curvature implies."""
    found: bool = False


class Sample(NamedTuple):
    points: np.ndarray
    weights: np.ndarray

    @property
    def ess(self) -> float:
        return float(1 / (self.weights**2).sum())


def climb(near: Callable[[np.ndarray], LogDensity], start: Peak) -> Peak:
    """Newton's method on differences that span about an sd, and so are not upset by small errors.

    `near(point)` gives the density for use around that point.
    """
    centre, root, _ = start
    size = len(centre)
    axes = np.eye(size)
    pairs = np.array([a + b for a, b in itertools.combinations(axes, 2)]).reshape(-1, size) / math.sqrt(2)
    stencil = _REACH * np.vstack([np.zeros(size), axes, -axes, pairs, -pairs])
    radius, last = 8.0, None
    for _ in range(_MOST_ROUNDS):
        values = near(centre)(centre + stencil @ root.T)
        if last and not values[0] > last[1] - 1:  # The step went too far.
            centre, radius = (centre + last[0]) / 2, radius / 2
            continue
        if not np.isfinite(values).all():
            root = root / 4
            continue
        last = centre, values[0]
        slope, curvature = quadratic(stencil, values[None] - values[0], np.ones(len(stencil)))
        levels, directions = np.linalg.eigh(curvature[0])
        sds = np.maximum(np.abs(levels), 1 / 4) ** -0.5
        step = sds * (slope[0] @ directions)
        length, root = math.hypot(*step), root @ directions * sds
        centre = centre + root @ step * min(1, radius / max(length, _NEAR))
        radius *= 2 if length > radius else 1
        if length < _NEAR and ((levels > 1 / 2) & (levels < 2)).all():
            # Axes that follow the parameters keep the skew of each to one of them.
            return Peak(centre, np.linalg.cholesky(root @ root.T), True)
    return Peak(last[0] if last else centre, root)


def quadratic(points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of values, the least-squares b and A of  constant + b'x - x'Ax / 2."""
    size = points.shape[1]
    first, second = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])
    found = values @ (np.linalg.pinv(terms * np.sqrt(weights)[:, None]) * np.sqrt(weights)).T
    upper = np.zeros((len(values), size, size))
    upper[:, first, second] = -found[:, 1 + size :]
    return found[:, 1 : 1 + size], upper + upper.transpose(0, 2, 1)


def sample(log_density: LogDensity, peak: Peak, affordable: int, seed: int) -> Sample:
    """The density is followed along each axis of the peak. If the product of those profiles holds off the
    axes too, it stands for the density. If not, or if enough points are `affordable`, it is the proposal of
    an importance sample.
    """
    from scipy import stats  # Slow to import.

    size, random = len(peak.centre), np.random.default_rng(seed)
    top = log_density(peak.centre[None])[0]
    profiles = [_Profile(log_density, peak.centre, axis, top) for axis in peak.root.T]

    def from_profiles(count: int, power: float) -> tuple[np.ndarray, np.ndarray]:
        shares = stats.qmc.Sobol(size, rng=random).random_base2(math.ceil(math.log2(count)))
        white = [each.quantiles(share, power) for each, share in zip(profiles, shares.T, strict=True)]
        heights = np.sum([each.height(at) for each, at in zip(profiles, white, strict=True)], axis=0)
        return peak.centre + np.column_stack(white) @ peak.root.T, heights

    if affordable < _SAMPLE:
        points, heights = from_profiles(max(4, size**2), 1)
        if np.sqrt(np.mean((log_density(points) - top - heights) ** 2)) < _TOLERATED_MISFIT:
            return Sample(from_profiles(_CHEAP_SAMPLE, 1)[0], np.full(_CHEAP_SAMPLE, 1 / _CHEAP_SAMPLE))

    count = int(np.clip(affordable, _SAMPLE, _CHEAP_SAMPLE // 4))
    points, heights = from_profiles(count, _TEMPERING ** (1 / math.sqrt(size)))
    best = Sample(points, softmax(log_density(points) - _TEMPERING ** (1 / math.sqrt(size)) * heights))
    for _ in range(3):
        if best.ess > _ENOUGH_SHARE * len(points):
            break
        spread = np.atleast_2d(np.cov(best.points.T, aweights=best.weights, ddof=0))
        proposal = stats.multivariate_t(
            best.weights @ best.points, spread + peak.root @ peak.root.T / best.ess, df=5, seed=random
        )
        points = proposal.rvs(2 * count).reshape(-1, size)
        found = Sample(points, softmax(log_density(points) - proposal.logpdf(points)))
        best = max(best, found, key=lambda each: each.ess)
    return best


def representatives(sample: Sample, count: int) -> np.ndarray:
    """A few points that, with equal weights, have the sample's mean and covariance and about its shape.

    They are chosen for the least energy distance from it, and then stretched.
    """
    mean = sample.weights @ sample.points
    root = np.linalg.cholesky(np.atleast_2d(np.cov(sample.points.T, aweights=sample.weights, ddof=0)))
    resampled = np.searchsorted(sample.weights.cumsum(), (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES)
    white = np.linalg.solve(root, (sample.points[resampled] - mean).T).T
    distances = np.linalg.norm(white[:, None] - white, axis=-1)
    chosen = np.linspace(0, _CANDIDATES - 1, count).astype(int)
    for place in np.tile(np.arange(count), 5):
        chosen[place] = (
            distances.mean(axis=0) - distances[np.delete(chosen, place)].sum(axis=0) / count
        ).argmin()
    centred = white[chosen] - white[chosen].mean(axis=0)
    left, _, right = np.linalg.svd(centred, full_matrices=False)
    return mean + math.sqrt(count) * left @ right @ root.T


class _Profile:
    """The log density along a line through the peak, less the peak's.

    What is interpolated is the signed root of twice the fall, which is a straight line for a normal density.
    """

    def __init__(self, log_density: LogDensity, centre: np.ndarray, axis: np.ndarray, top: float) -> None:
        known = {0.0: 0.0}
        for sign in (-1, 1):
            at = 0.0
            for number in range(_MOST_STEPS):
                at += sign * _REACH * 1.3 ** max(number - 1, 0)
                fall = np.clip(top - log_density((centre + at * axis)[None])[0], 0, 200)
                known[at] = sign * math.sqrt(2 * fall)
                if fall > _FAR_DOWN:
                    break
            known[3 * at] = 3 * known[at]
        places, roots = np.array(sorted(known.items())).T
        self._root, self._grid = PchipInterpolator(places, roots), np.linspace(places[0], places[-1], 4000)

    def height(self, at: np.ndarray) -> np.ndarray:
        return -(self._root(at) ** 2) / 2

    def quantiles(self, shares: np.ndarray, power: float) -> np.ndarray:
        density = np.exp(power * self.height(self._grid))
        return np.interp(shares, (density.cumsum() - density / 2) / density.sum(), self._grid)
