"""The saddlepoint's tails against exact ones, and against drawing the subsets."""

import numpy as np
import pytest
from scipy import stats

from countzoo.numerics.saddlepoint import SubsetSum

CELLS, DRAWS = 20_000, 200_000


def tails(values, counts, size, observed, blur=0.0):
    one = SubsetSum(values[None], 1.0 * counts[None], np.array([size / counts.sum()]), np.array([blur]))
    return one.rows(np.zeros(len(observed), int)).tail(observed)


def residuals(mean, outliers=()):
    """Of a gene's counts, centred and in 60 bins."""
    random = np.random.default_rng(0)
    expected = mean * random.lognormal(0, 0.4, CELLS)
    reads = random.poisson(expected * random.gamma(3, 1 / 3, CELLS))
    reads[: len(outliers)] = outliers
    values = (reads - expected) / (1 + expected / 3)
    place = np.arcsinh(values / np.abs(values).mean())
    _, bins, counts = np.unique(np.round(place * 60 / np.ptp(place)), return_inverse=True, return_counts=True)
    return np.bincount(bins, values - values.mean()) / counts, counts


def drawn(values, counts, size, blur=0.0):
    random = np.random.default_rng(1)
    sums = (
        random.multivariate_hypergeometric(counts, size, DRAWS, "count" if size < 1000 else "marginals")
        @ values
    )
    return sums + random.normal(0, np.sqrt(blur) * sums.std(), DRAWS)


@pytest.mark.parametrize(
    ("mean", "size", "outliers", "blur"),
    [
        pytest.param(5, 200, (), 0, id="plain"),
        pytest.param(5, 20, (), 0, id="a rare guide"),
        pytest.param(0.1, 200, (), 0, id="a sparse gene"),
        pytest.param(0.1, 200, (), 0.5, id="with noise"),
        pytest.param(0.05, 15_000, (), 0, id="most of the cells"),
        pytest.param(0.5, 100, (25,), 0, id="an outlier"),
    ],
)
def test_both_tails_are_those_of_resampling(mean, size, outliers, blur):
    values, counts = residuals(mean, outliers)
    levels = np.array([0.001, 0.01, 0.025, 0.1, 0.3])
    quantiles = np.quantile(drawn(values, counts, size, blur), np.r_[levels, 1 - levels])
    # The draws' own error is 7% at 0.001.
    assert tails(values, counts, size, quantiles, blur) == pytest.approx(np.tile(levels, 2), rel=0.25)


@pytest.mark.parametrize("outliers", [(), (25,), (10, 25, 60, 300), tuple(range(3, 100))])
@pytest.mark.parametrize(("mean", "size"), [(0.005, 30), (0.02, 100), (0.5, 100), (5, 3)])
def test_the_level_holds_where_the_sum_is_far_from_normal(mean, size, outliers):
    values, counts = residuals(mean, outliers)
    sums = drawn(values, counts, size)
    grid = np.unique(np.quantile(sums, stats.norm.cdf(np.linspace(-4.2, 4.2, 1000))))
    p_values = np.interp(sums, grid, 2 * tails(values, counts, size, grid))
    assert (p_values < 0.05).mean() < 0.065
    assert (p_values < 0.001).mean() < 0.002


def test_far_tails_are_a_little_above_the_hypergeometric_mid_p_values():
    hits, exact = np.array([30, 60, 140, 170, 220]), stats.hypergeom(CELLS, 2000, 1000)
    beyond = np.where(hits < 100, exact.cdf(hits - 1), exact.sf(hits)) + exact.pmf(hits) / 2
    found = tails(np.array([0.0, 1.0]), np.array([CELLS - 2000, 2000]), 1000, hits - 100.0)
    assert beyond.min() < 1e-25
    assert (np.log(found) / np.log(beyond) > 0.93).all() and (found > 0.9 * beyond).all()


@pytest.mark.parametrize("size", [5, 100])
def test_one_cell_is_as_surprising_as_its_being_chosen(size):
    values, counts = residuals(0.5, (5000,))
    (found,) = tails(values, counts, size, values[-1:])
    assert 0.25 < found / (size / CELLS) <= 1.01


def test_sums_that_cannot_vary_or_be_reached():
    assert tails(np.array([0.0, 1.0]), np.array([50, 0]), 10, np.zeros(1)) == 0.5
    values, counts = residuals(5)
    assert (tails(values, counts, 10, np.array([-1e4, 1e4])) == 0).all()
