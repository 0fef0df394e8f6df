"""The predictive checks, on exact posteriors and on fits."""

import numpy as np
import numpyro
import pytest
from anndata import AnnData
from numpyro import distributions as dist

import countzoo as cz
from countzoo.checks.predictive import Check, _checks_of, _data_sets
from tests.stored.make import FOLDER


def checks_of(observed, simulated):
    return [check for check, _ in _checks_of(_data_sets(observed, simulated), "", "")]


def normal_check(random, assumed_sd, features=200):
    """3 + 3 readings of sd 1, with flat priors on the groups' means."""
    data = random.normal(size=(features, 2, 3))
    means = random.normal(data.mean(axis=2, keepdims=True), assumed_sd / 3**0.5, (8, 1, features, 2, 1))
    simulated = random.normal(means, assumed_sd, (8, 10, features, 2, 3))
    return checks_of(data.reshape(features, 6), simulated.reshape(8, 10, features, 6))[0]


def test_having_seen_the_data_does_not_make_them_look_tame():
    check = normal_check(np.random.default_rng(0), 1, features=5000)
    assert check.observed.mean() / check.simulated.mean() == pytest.approx(1, abs=0.02)
    assert check.fails.mean() < 0.05


@pytest.mark.parametrize("features", [4, 20, 200])
def test_the_right_model_is_left_alone(features):
    random = np.random.default_rng(0)
    assert sum(normal_check(random, 1, features).shows_misfit for _ in range(100)) <= 1


@pytest.mark.parametrize(("assumed_sd", "side"), [(2, -1), (2**0.5, -1), (0.5, 1)])
def test_the_wrong_spread_is_seen_in_three_and_three_samples(assumed_sd, side):
    random = np.random.default_rng(0)
    assert all(normal_check(random, assumed_sd).side == side for _ in range(10))


def test_zeros_are_checked_on_both_sides():
    random = np.random.default_rng(0)
    counts = random.poisson(np.geomspace(2, 50, 200)[:, None], (8, 11, 200, 12)).astype(float)
    counts[..., 0] = np.nan
    thinned = counts * (random.random(counts.shape) > 0.2)
    assert [check.side for check in checks_of(counts[0, 0], counts[:, 1:])] == [0, 0]
    assert checks_of(thinned[0, 0], counts[:, 1:])[1].side == 1
    assert checks_of(counts[0, 0], thinned[:, 1:])[1].side == -1
    assert checks_of(counts[0, 0] + 1, thinned[:, 1:])[1].side == -1, "Even if the data have none"


def test_one_failure_among_a_few_features_is_not_misfit():
    def with_failures(count):
        statistics = np.random.default_rng(0).uniform(0.8, 1.2, (8, 11, 4))
        statistics[:, 0] = np.where(np.arange(4) < count, 1.3, 1)
        return Check("", ("", ""), "", statistics, lambda *means: False)

    assert not with_failures(1).shows_misfit and with_failures(3).shows_misfit


def gene(counts, treated, dispersion):
    baseline, log_fc = (numpyro.sample(site, dist.Normal(0, 10)) for site in ("baseline", "log_fc"))
    numpyro.sample("counts", cz.NegativeBinomial(baseline + log_fc * treated, dispersion), obs=counts)


def test_a_model_with_too_much_spread_is_named_with_advice_to_narrow_it():
    data = AnnData(np.random.default_rng(0).negative_binomial(20, 20 / 520, (6, 200)))

    def diagnosis(dispersion):
        shared = {"treated": np.repeat([0.0, 1.0], 3), "dispersion": dispersion}
        model = cz.models.Custom(declaration=gene, effect="log_fc", shared=shared)
        return cz.fit(model, data).diagnose(predictive=True)

    assert diagnosis(0.05).verdict == "good"
    wide = diagnosis(0.2)
    assert wide.verdict == "caution" and "vary less" in wide.warnings[0]
    assert "too much variation" in wide.advice[0] and "more room" not in " ".join(wide.advice)


@pytest.mark.long
@pytest.mark.parametrize("model", ["threshold", "threshold_de"])
def test_dispersions_of_zero_raise_no_alarm(model):
    fit = cz.load(FOLDER / "format_1" / f"{model}-laplace.countzoo")
    assert "does not reproduce" not in fit.diagnose(predictive=True).headline
