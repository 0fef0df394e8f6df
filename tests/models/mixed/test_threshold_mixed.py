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
    for option, value in [("prior_strength", 0.5), ("heavy_tails", True)]:
        with pytest.raises(cz.InputError, match=f"{option} has no effect unless two_step_prior"):
            fitted(simulation, **{option: value})


def test_a_design_that_fails_for_the_rois_left_out_says_so(simulation):
    data = simulation.data.copy()
    data.X[(data.obs["slide"] != data.obs["slide"].iloc[0]).to_numpy()] = 0
    with pytest.raises(cz.InputError, match=r"only one level.*Every ROI with .*slide = .* was left out"):
        cz.fit(cz.models.ThresholdMixed(**simulation.options, signal_size_factors="true_signal_size"), data)


@pytest.mark.slow
def test_the_two_step_prior_shrinks_weak_targets(simulation, fit):
    shrunk, weak = (
        fitted(simulation, two_step_prior=True).results(),
        ~simulation.truth["expressed"].to_numpy(),
    )
    assert shrunk["log2_fc"][weak].abs().mean() < fit.results()["log2_fc"][weak].abs().mean() / 3


@pytest.fixture(scope="module")
def markers():
    """The first five targets are 16 times higher in the second group's slides, and the rest are null."""
    data = geomx_study(600)
    data.X[16:, :5] = geomx_study(5, mean=800, seed=1).X[16:, :5]
    return data


@pytest.mark.slow
def test_heavy_tails_leave_markers_their_effect_and_shrink_the_rest(markers):
    free, heavy = (cz.fit(geomx_model(two_step_prior=on), markers).results()[:600] for on in (False, True))
    np.testing.assert_allclose(heavy["unshrunk_log2_fc"], free["log2_fc"], atol=0.02)
    np.testing.assert_allclose(heavy["log2_fc"][:5], free["log2_fc"][:5], rtol=0.1)
    assert (heavy["fdr"][:5] < 0.05).all()
    assert not heavy["overshrunk"][:5].any()
    assert heavy["log2_fc"][5:].abs().median() < 0.7 * free["log2_fc"][5:].abs().median()
    assert (heavy["p_value"][5:] < 0.05).mean() < 0.075


@pytest.mark.slow
def test_markers_that_a_normal_prior_flattens_are_flagged(markers):
    with pytest.warns(cz.CountzooWarning, match="reject the effect that the prior leaves them"):
        fit = cz.fit(geomx_model(two_step_prior=True, heavy_tails=False), markers)
    results = fit.results()
    assert (results["log2_fc"][:5] < 1).all()
    assert results["overshrunk"][:5].all()
    assert results["overshrunk"][5:].mean() < 0.01
    given = cz.fit(geomx_model(precision=fit.estimates()["precision"]), markers).results()
    pd.testing.assert_frame_equal(
        given.drop(columns="iterations"), results.drop(columns="iterations"), atol=1e-4
    )


@pytest.mark.long
def test_draws_have_heavy_tails_too(markers):
    names = ["Intercept", "group[T.b]"]
    precision = pd.DataFrame(np.diag([0.04, 1 / 0.36**2]), names, names)
    data = markers[:, np.r_[:8, 600:700]].copy()
    results = cz.fit(geomx_model(precision=precision, heavy_tails=True), data, "nuts").results()
    np.testing.assert_allclose(results["log2_fc"][:5], results["unshrunk_log2_fc"][:5], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mcem", "svi", "nuts"])
def test_other_backends_agree_on_targets_above_the_background(backend):
    simulation = cz.models.ThresholdMixed.simulate(seed=0, features=24)
    mode, other = (fitted(simulation, name, max_background_p=1e-8).results() for name in ("laplace", backend))
    assert other["status"].equals(mode["status"])
    assert ((other["log2_fc"] - mode["log2_fc"]) / mode["se"]).abs().max() < 0.3
