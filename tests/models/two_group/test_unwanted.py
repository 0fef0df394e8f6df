"""Hidden variation that many genes share, and the error rates that depend on it."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from benchmarks.error_rates.bulk_rounds import stored_yeast
from benchmarks.error_rates.scoring import score
from countzoo.models.two_group.dp.summary import smoothed_prior
from tests.models.two_group.brute_force import CONTRAST, experiment

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

TESTED = np.repeat([0, 1], 5)
HIDDEN = np.array([-1.4, 0.3, -0.9, 0.6, -1.6, 1.2, -0.4, 1.5, 0.1, 0.6])


def simulated(changed, loading_sd, response=TESTED):
    random = np.random.default_rng(0)
    change = random.normal(0, 0.6, 2000) * (random.random(2000) < changed)
    log_mean = np.outer(change, response) + np.outer(random.normal(0, loading_sd, 2000), HIDDEN)
    log_mean += random.normal(6, 1, (2000, 1)) + random.normal(0, 0.1, log_mean.shape)
    return experiment(random.poisson(np.exp(log_mean))), change / np.log(2)


def amap(data, **options):
    return cz.fit(cz.models.AMAP(contrast=CONTRAST, abundance_classes=3, **options), data)


def factors_of(fit):
    return fit.estimates()["unchanged"]["value"]["unwanted_factors"]


@pytest.fixture(scope="module")
def hidden():
    data, truth = simulated(0.2, 0.15)
    return amap(data), amap(data, max_unwanted_factors=0), truth


def test_adjusting_for_a_hidden_factor_gains_power_and_keeps_the_error_rates(hidden):
    adjusted, plain, truth = hidden
    assert (factors_of(adjusted), factors_of(plain)) == (1, 0)
    scores = score(adjusted.results(), truth)
    assert scores["Ranked power"] > score(plain.results(), truth)["Ranked power"] + 0.05
    assert scores["FDP"] < 0.08
    assert scores["Coverage of calls"] > 0.9


def test_independent_genes_are_left_alone():
    assert factors_of(amap(simulated(0.2, 0)[0])) == 0


def test_an_unequal_response_is_not_taken_for_a_hidden_factor():
    data, truth = simulated(0.6, 0, TESTED * np.resize([0.3, 1.7, 1, 0.6, 1.4], 10))
    fit = amap(data)
    assert factors_of(fit) == 0
    assert score(fit.results(), truth)["Ranked power"] > 0.6


def test_predictions_take_no_offsets_from_the_genes_own_counts(hidden):
    adjusted, plain, _ = hidden
    log_size, unadjusted = (fit._data.features().problem.units["log_size"] for fit in (adjusted, plain))
    assert np.ptp(log_size, axis=0).max() < 1e-12
    np.testing.assert_allclose(log_size, unadjusted, atol=0.02)


def test_a_stored_fit_keeps_its_factors(hidden, tmp_path):
    fit = hidden[0]
    fit.save(tmp_path / "fit")
    again = cz.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.estimates()["samples"], fit.estimates()["samples"])
    assert factors_of(again) == 1


def test_smoothing_spreads_each_cluster_and_keeps_the_null():
    draws = np.array([[0.6, 0.4], [0.8, 0.2]]), np.array([[0, 1.0], [0, 1.0]])
    (weights,), (changes,) = smoothed_prior(*draws, sd=0.1)
    assert (weights[0], changes[0], weights.sum()) == pytest.approx((0.7, 0, 1))
    assert np.average(changes[1:], weights=weights[1:]) == pytest.approx(1)
    assert np.average((changes[1:] - 1) ** 2, weights=weights[1:]) == pytest.approx(0.01, rel=0.01)


def test_real_yeast_replicates_are_ranked_better_than_by_edger(shared):
    cases, model = stored_yeast(shared / "data"), cz.models.AMAP(contrast=CONTRAST)
    scores = pd.DataFrame([score(cz.fit(model, case.data).results(), case.truth) for case in cases]).mean()
    assert scores["Ranked power"] > 0.585
    assert scores["FDP"] < 0.06
    assert scores["Coverage of calls"] > 0.9
