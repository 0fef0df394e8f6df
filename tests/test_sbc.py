import numpy as np
import pytest

from benchmarks.sbc.ranks import band, counts_below, fractional_ranks, p_value

REPLICATES = 300


def sticky_normals(random, shape):
    """Standard normal chains in which each value is repeated five times."""
    return random.normal(size=(*shape, 20)).repeat(5, axis=-1)


@pytest.mark.parametrize(
    ("distort", "floor", "calibrated"),
    [
        (lambda draws: draws, -np.inf, True),
        (lambda draws: draws, 0, True),
        (lambda draws: draws + 0.5, -np.inf, False),
        (lambda draws: draws * 0.6, -np.inf, False),
        (lambda draws: draws * 2, -np.inf, False),
        (lambda draws: 0 * draws + draws[..., :1], -np.inf, False),
    ],
    ids=["exact", "exact-with-an-atom", "biased", "narrow", "wide", "stuck"],
)
def test_only_draws_from_the_truths_distribution_pass(distort, floor, calibrated):
    random = np.random.default_rng(0)
    truth, draws = random.normal(size=REPLICATES), distort(sticky_normals(random, (REPLICATES, 2)))
    ranks = fractional_ranks(np.maximum(truth, floor), np.maximum(draws, floor), random)
    assert (p_value(ranks[None]) > 0.001) == calibrated


def test_uniform_ranks_leave_the_band_at_the_stated_rate():
    ranks = np.random.default_rng(0).random((1000, 3, REPLICATES))
    (lower, upper), below = band(3, REPLICATES, 0.1), counts_below(ranks) / REPLICATES
    outside = ((below < lower - 1e-9) | (below > upper + 1e-9)).any(axis=(1, 2))
    assert outside.mean() == pytest.approx(0.1, abs=0.03)
    assert [p_value(study) < 0.1 for study in ranks[:30]] == list(outside[:30])
