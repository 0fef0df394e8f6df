import numpy as np
from arviz_stats.base import array_stats

from countzoo.numerics import psis


def test_it_is_arviz_psis():
    random = np.random.default_rng(0)
    log_weights = random.standard_t(4, (6, 1000)) * np.array([0.01, 0.1, 0.5, 1, 2, 4])[:, None]
    weights, k = psis.smoothed(log_weights)
    expected_weights, expected_k = array_stats.psislw(-log_weights)
    assert k.min() < 0.5 < 1 < k.max()
    np.testing.assert_allclose(k, expected_k, atol=1e-6)
    np.testing.assert_allclose(weights, expected_weights, atol=1e-6)


def test_equal_weights_have_no_tail_and_undefined_ones_fail():
    log_weights = np.zeros((3, 100))
    log_weights[1, 5], log_weights[2, 7] = np.nan, np.inf
    weights, k = psis.smoothed(log_weights)
    assert list(k) == [0, np.inf, np.inf]
    np.testing.assert_allclose(weights[0], -np.log(100))
