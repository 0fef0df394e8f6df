import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from countzoo.inference.mixing import mixing


def chains(correlation, draws=500):
    noise = np.random.default_rng(0).normal(size=(20, 4, draws, 2))
    return lfilter([1], [1, -correlation], noise, axis=2)


CASES = {
    "independent": chains(0),
    "odd length": chains(0.3, 301),
    "sticky": chains(0.9),
    "antithetic": chains(-0.4),
    "heavy tails": np.exp(5 * chains(0.5)),
    "one chain apart": chains(0.5) + np.array([0, 0, 0, 1.5])[:, None, None],
    "one chain wider": chains(0.5) * np.array([1, 1, 1, 3])[:, None, None],
    "repeated draws": np.repeat(chains(0, 250), 2, axis=2),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_arviz(name):
    r_hat, ess = mixing(CASES[name])
    series = np.moveaxis(CASES[name], -1, 1)
    np.testing.assert_allclose(r_hat, array_stats.rhat(series).max(axis=1), rtol=1e-9)
    np.testing.assert_allclose(ess, array_stats.ess(series, method="bulk").min(axis=1), rtol=1e-9)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_stuck_or_undefined_chain_fails_its_unit_alone(value):
    positions = chains(0)
    positions[0, 2, :, 1] = value
    r_hat, ess = mixing(positions)
    assert (r_hat[0], ess[0]) == (np.inf, 0)
    assert (r_hat[1:] < 1.01).all()
