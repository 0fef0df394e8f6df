import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from countzoo.models.robust_glm import log_scale

READS = np.arange(3000.0)


def scale_at(depth):
    """Every count's value in a sample of this depth, beside one of depth 1."""
    return log_scale.log_counts(np.column_stack([READS, READS + 1]), np.array([1 / depth, 1.0]))[:, 0]


@given(st.floats(1, 100), st.floats(0.01, 15))
def test_the_expectation_is_the_same_at_every_depth(depth, mean):
    expected = stats.poisson.pmf(READS, depth * mean) @ scale_at(depth)
    assert expected == pytest.approx(log_scale.ein(np.array(mean)), abs=2e-4)


def test_large_counts_are_on_the_log_scale():
    np.testing.assert_allclose(scale_at(4.0)[1000:], np.log(READS[1000:] / 4) + np.euler_gamma, atol=1e-3)


def test_one_failed_library_does_not_set_the_scale():
    size = np.array([0.001, *[1.0] * 7])
    counts = np.random.default_rng(0).poisson(30 * size, (20_000, 8)).astype(float)
    means = log_scale.log_counts(counts, log_scale.depth_shares(np.log(size), np.ones((8, 1)))).mean(axis=0)
    np.testing.assert_allclose(means, log_scale.ein(np.array(10 * size.mean())), atol=0.01)


@given(st.floats(0.02, 200), st.floats(0.02, 200))
def test_attenuation_gives_the_log_ratio_back(first, second):
    levels = log_scale.ein(np.array([first, second]))
    restored = (levels[0] - levels[1]) / log_scale.attenuation(*levels)
    assert restored == pytest.approx(np.log(first / second), rel=0.02, abs=1e-9)


@pytest.mark.parametrize("mean", [0.05, 1.0, 8.0, 300.0])
def test_the_variance_of_poisson_counts(mean):
    chances, values = stats.poisson.pmf(READS, mean), scale_at(1.0)
    level = chances @ values
    assert log_scale.poisson_variance(level) == pytest.approx(chances @ (values - level) ** 2, rel=0.03)
