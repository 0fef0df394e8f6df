import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.models.mixed.studies import geomx_model, geomx_study

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


@pytest.fixture(scope="module")
def simulation():
    return cz.models.ThresholdMixed.simulate(seed=0, features=600)


def fitted(simulation, backend=None, **options):
    options = simulation.options | {"signal_size_factors": "true_signal_size"} | options
    return cz.fit(cz.models.ThresholdMixed(**options), simulation.data, backend)


@pytest.fixture(scope="module")
def fit(simulation):
    return fitted(simulation)


def test_the_simulated_truth_is_recovered(simulation, fit):
    results, truth = fit.results().set_index("feature"), simulation.truth
    assert (results["status"] == "ok").mean() > 0.99, "also the targets without any signal"
    assert 0.02 < (results["p_value"][truth["expressed"] & (truth["log2_fc"] == 0)] < 0.05).mean() < 0.08
    strong = truth["log2_expression"] > 2
    assert truth["log2_fc"].between(results["lower"], results["upper"])[strong].mean() > 0.9
    assert (results["sd(Intercept|slide)"][strong] ** 2).mean() == pytest.approx(0.25**2, rel=0.2)
    offsets = results["log2_expression"] - truth["log2_expression"] - truth["log2_fc"] / 2
    assert abs(offsets[strong].median()) < 0.1


@pytest.mark.parametrize("signal", [50, 10])
def test_null_targets_are_called_at_the_nominal_rate(signal):
    p_values = cz.fit(geomx_model(), geomx_study(2000, mean=signal)).results()["p_value"]
    assert p_values.isna().mean() < 0.01
    assert 0.03 < (p_values < 0.05).mean() < 0.075


@pytest.mark.slow
def test_a_stored_fit_gives_its_tables_and_report(fit, tmp_path):
    fit.save(tmp_path / "fit")
    stored = cz.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(stored.results(test="wald"), fit.results(test="wald"))
    stored.report(tmp_path / "report.html")
    assert "Random effect: Intercept|slide" in (tmp_path / "report.html").read_text()


def test_a_given_precision_is_in_log2(simulation, fit):
    names = ["Intercept", "region[T.tubule]"]
    results = fitted(simulation, precision=pd.DataFrame(np.diag([0.01, 1e4]), names, names)).results(
        test="wald"
    )
    assert results["se"].median() == pytest.approx(0.01, rel=0.02)


def test_bad_options_are_explained(simulation):
    with pytest.raises(cz.InputError, match=r"no random term.*threshold_de"):
        fitted(simulation, design="~ region")
    with pytest.raises(cz.InputError, match="two_step"):
        fitted(simulation, prior_strength=0.5)


@pytest.mark.slow
def test_the_two_step_prior_shrinks_weak_targets(simulation, fit):
    shrunk, weak = fitted(simulation, prior="two_step").results(), ~simulation.truth["expressed"].to_numpy()
    assert shrunk["log2_fc"][weak].abs().mean() < fit.results()["log2_fc"][weak].abs().mean() / 3


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mcem", "svi", "nuts"])
def test_other_backends_agree_on_targets_above_the_background(backend):
    simulation = cz.models.ThresholdMixed.simulate(seed=0, features=24)
    mode, other = (fitted(simulation, name, max_background_p=1e-8).results() for name in ("laplace", backend))
    assert other["status"].equals(mode["status"])
    assert ((other["log2_fc"] - mode["log2_fc"]) / mode["se"]).abs().max() < 0.3
