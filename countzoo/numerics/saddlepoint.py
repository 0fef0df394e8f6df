"""The tails of a permutation test without permuting: the sum over a random subset of given values.

Each value enters the subset with the same probability, and the subset's size is then held at its expectation.
Skovgaard's double saddlepoint gives the tail of that conditional distribution, and stays close to it far
beyond the reach of a normal approximation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, ndtr

_LEAST_BLUR = 0.01
"""It smooths the steps of a sum of few counts, which makes their p-value a mid-p-value."""
_INEXACTNESS = 0.02
"""The noise's least sd, as a share of what was observed. Far out, a sum of few values is all but certain of
its largest step, and a little more than that must not pass for impossible."""
_OUTLYING = 2.0
_NEAREST = 0.02
"""In standard deviations. At the mean itself the formula is 0 / 0."""
_TOLERANCE, _MOST_STEPS = 1e-9, 200


class SubsetSum(NamedTuple):
    """Many distributions, a row for each: of a subset's sum less its expectation, plus normal noise."""

    values: np.ndarray
    """Ascending along each row, wherever they have a count."""
    counts: np.ndarray
    """How often each value occurs."""
    share: np.ndarray
    """Of the values that the subset takes."""
    blur: np.ndarray
    """The noise's variance over the sum's."""

    def tail(self, observed: np.ndarray) -> np.ndarray:
        """The probability of lying beyond `observed`, on its side of zero. It is given as 1/2 at most."""
        # What a large subset leaves out is a small one, and a lower tail is the upper one of minus the sum.
        mirrored = ((observed < 0) != (self.share > 0.5))[:, None]
        blur = np.maximum(self.blur, _LEAST_BLUR)
        upper = SubsetSum(
            np.where(mirrored, -self.values[:, ::-1], self.values),
            np.where(mirrored, self.counts[:, ::-1], self.counts),
            np.minimum(self.share, 1 - self.share),
            blur,
        )
        return np.minimum(_upper_tail(upper, np.abs(observed) * np.sqrt((1 + blur) / (1 + self.blur))), 0.5)

    def rows(self, chosen: Any) -> "SubsetSum":
        return SubsetSum(*(each[chosen] for each in self))

    @property
    def size(self) -> np.ndarray:
        return self.share * self.counts.sum(axis=1)

    @property
    def mean(self) -> np.ndarray:
        """Of the values."""
        return np.vecdot(self.counts, self.values) / self.counts.sum(axis=1)


def _upper_tail(sums: SubsetSum, observed: np.ndarray) -> np.ndarray:
    """An outlier that few subsets hold gives the sum a second peak, and a saddlepoint sees only one.

    So the subsets without any of the largest outliers are taken on their own, and so on downwards. Those
    with one add their probability, or the tail of all subsets if that is less and reaches the outliers.
    """
    centred = sums.values - sums.mean[:, None]
    top = np.where(sums.counts > 0, centred, 0).max(axis=1)
    ordinary = np.where(_is_outlying(sums) & (centred > top[:, None] / 2), 0, sums.counts)
    outliers = (sums.counts - ordinary).sum(axis=1)
    rest = sums._replace(counts=ordinary, share=sums.size / ordinary.sum(axis=1))
    of_rest, peeled = observed + sums.size * (sums.mean - rest.mean), outliers > 0

    tail, reaches = np.ones(len(observed)), ~peeled | (of_rest > top / 2)
    if reaches.any():
        tail[reaches] = _saddlepoint_tail(sums.rows(reaches), observed[reaches])
    if peeled.any():
        without = (1 - sums.share[peeled]) ** outliers[peeled]
        beyond = _upper_tail(rest.rows(peeled), of_rest[peeled])
        tail[peeled] = without * beyond + np.minimum(1 - without, tail[peeled])
    return tail


def _is_outlying(sums: SubsetSum) -> np.ndarray:
    """The largest values, as far down as each alone outweighs the spread of a sum without larger ones."""
    centred = sums.values - sums.mean[:, None]
    count, total, squares = ((sums.counts * centred**power).cumsum(axis=1) for power in range(3))
    mean = total / np.maximum(count, 1)
    variance = (sums.share * (1 - sums.share))[:, None] * np.maximum(squares - total * mean, 0)
    stands_out = (centred - mean > _OUTLYING * np.sqrt(variance)) & (count - sums.counts > sums.size[:, None])
    return np.logical_and.accumulate((stands_out | (sums.counts == 0))[:, ::-1], axis=1)[:, ::-1]


def _saddlepoint_tail(sums: SubsetSum, observed: np.ndarray) -> np.ndarray:
    """For `observed` above zero. A sum that cannot vary has the tail 1/2 at zero, and none beyond."""
    centred, spread = sums.values - sums.mean[:, None], sums.share * (1 - sums.share)
    sd = np.sqrt(spread * np.vecdot(sums.counts, centred**2))
    tail, varies = np.where(observed > 0, 0, 0.5), (sums.counts > 0).sum(axis=1) > 1
    z = np.maximum(observed[varies] / sd[varies], _NEAREST)
    standard = sums.rows(varies)._replace(
        values=np.where(sums.counts > 0, centred, 0)[varies] / sd[varies, None],
        blur=np.maximum(sums.blur[varies], (_INEXACTNESS * z) ** 2),
    )
    tilt, depth, determinant = _saddlepoint(standard, z)
    root = np.sqrt(2 * depth)
    wald = tilt * np.sqrt(determinant / (spread[varies] * standard.counts.sum(axis=1)))
    # Chernoff's bound holds exactly, also where the sum is at the end of its range.
    with np.errstate(divide="ignore"):
        tail[varies] = np.minimum(ndtr(-root - np.log(wald / root) / root), np.exp(-depth))
    return tail


def _saddlepoint(sums: SubsetSum, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values' tilt under which `observed` is expected, the large-deviation exponent, and the determinant
    of the curvature. By Newton's method, with a limit on how far a step may move any value's log odds."""
    count, widest = len(observed), np.abs(sums.values).max(axis=1)
    position, step = np.zeros((2, count, 2))
    height, determinant, radius = np.full(count, np.inf), np.zeros(count), np.full(count, 4.0)
    rows = np.arange(count)
    for _ in range(_MOST_STEPS):
        length = np.abs(step[rows, 0]) * widest[rows] + np.abs(step[rows, 1])
        taken = np.minimum(length, radius[rows])
        trial = position[rows] + step[rows] * (taken / np.maximum(length, 1e-300))[:, None]
        value, next_step, gain, curvature = _newton(sums.rows(rows), observed[rows], trial)
        better = (value <= height[rows] + _TOLERANCE) & (curvature > 0) & np.isfinite(gain)
        radius[rows] = np.where(better, np.maximum(radius[rows], 3 * taken), taken / 4)
        moved, arrived = rows[better], better & (gain < _TOLERANCE)
        position[moved], step[moved] = trial[better], next_step[better]
        height[moved], determinant[moved] = value[better], curvature[better]
        position[rows[arrived]] += next_step[arrived]
        height[rows[arrived]] -= gain[arrived]
        if not len(rows := rows[~arrived]):
            break
    return position[:, 0], -height, determinant


def _newton(sums: SubsetSum, observed: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, ...]:
    """The convex function whose minimum is the saddlepoint; Newton's step, its gain, and the determinant.

    It is the joint cumulant generating function of the sum and the size, less `position` times what they are.
    """
    (tilt, shift), values, counts = position.T, sums.values, sums.counts
    log_odds = tilt[:, None] * values + (shift + logit(sums.share))[:, None]
    odds = np.exp(-np.abs(log_odds))
    likelier = 1 / (1 + odds)
    chosen, doubt = counts * likelier * np.where(log_odds > 0, 1, odds), counts * odds * likelier**2
    value = np.vecdot(counts, np.maximum(log_odds, 0) + np.log1p(odds) + np.log1p(-sums.share)[:, None])
    value += tilt * (sums.blur * tilt / 2 - observed) - shift * sums.size
    by_tilt = np.vecdot(chosen, values) + sums.blur * tilt - observed
    by_shift, weight = chosen.sum(axis=1) - sums.size, doubt.sum(axis=1)
    with np.errstate(all="ignore"):
        centre = np.vecdot(doubt, values) / weight
        variance = np.vecdot(doubt, (values - centre[:, None]) ** 2) + sums.blur
        tilt_step = (centre * by_shift - by_tilt) / variance
        step = np.column_stack([tilt_step, -by_shift / weight - centre * tilt_step])
        return value, step, (variance * tilt_step**2 + by_shift**2 / weight) / 2, weight * variance
