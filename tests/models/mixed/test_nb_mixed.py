import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countzoo as cz
from tests.models.mixed import quadrature
from tests.models.mixed.studies import BETWEEN, INTERCEPT, WITHIN, model, sheet, study

SD = "sd(Intercept|slide)"
SLOPES = "~ group + region + (1 + region | slide)"
UNSHARED = model(share_variances=False)


@pytest.fixture(scope="module")
def fit():
    return cz.fit(model(), study(20))


@pytest.fixture(scope="module")
def exact():
    data = study(6, mean=10, variance=0.5)
    return data, quadrature.table(data)


@pytest.mark.parametrize("backend", ["laplace", "mcem"])
def test_maximum_likelihood_agrees_with_quadrature(exact, backend):
    data, (log2_fc, se, sd) = exact
    results = cz.fit(model(reml=False, test="wald"), data, backend).results()
    # mcem's own tolerance is a tenth of a standard error.
    assert np.abs((results["log2_fc"] - log2_fc) / se).max() < 0.05
    np.testing.assert_allclose(results["se"], se, rtol=0.05)
    np.testing.assert_allclose(results[SD], sd, atol=0.02)


@pytest.mark.parametrize(
    "null", [{}, {"variance": 0}, {"variance": 0.03}, {"variance": 2}, {"mean": 3}], ids=str
)
def test_null_genes_are_called_at_the_nominal_rate(null):
    fit = cz.fit(model(), study(4000, **null))
    for contrast in (BETWEEN, WITHIN, {"weights": {"group[T.b]": 1, "region[T.y]": 1}}):
        p_values = fit.results(contrast)["p_value"]
        assert p_values.isna().mean() < 0.01
        assert 0.03 < (p_values < 0.05).mean() < 0.075


def test_a_joint_test_is_calibrated_and_does_not_depend_on_the_coding():
    samples = sheet().assign(group=np.repeat(list("aaabbbcc"), 4))
    options = {"design": "~ group + (1 | slide)", "contrast": {"across": "group"}}
    results = cz.fit(model(**options), study(2000, samples=samples)).results()
    assert 0.03 < (results["p_value"] < 0.05).mean() < 0.075
    own = cz.fit(model(**options, share_variances=False), study(100, samples=samples)).results()
    assert results["df"].median() > own["df"].median() == pytest.approx(8 - 3, abs=0.3)

    options["design"] = "~ 0 + C(group, levels=['c', 'a', 'b']) + (1 | slide)"
    recoded = cz.fit(model(**options), study(2000, samples=samples)).results()
    np.testing.assert_allclose(recoded["p_value"], results["p_value"], atol=1e-3)


def test_large_counts_give_the_t_test_of_the_slides_means():
    data = study(20, mean=1e5, size=2000)
    means = np.log2(data.X).reshape(2, 4, 4, -1).mean(axis=2)
    expected, results = stats.ttest_ind(means[1], means[0]), cz.fit(UNSHARED, data).results()
    np.testing.assert_allclose(results["df"], 6, atol=0.02)
    np.testing.assert_allclose(results["p_value"], expected.pvalue, atol=2e-3)
    np.testing.assert_allclose(results[["lower", "upper"]].T, expected.confidence_interval(), atol=2e-3)


def test_huge_and_noisy_counts_give_the_same_fit_at_any_scale():
    data = study(40, mean=1e6, size=0.7, variance=4)
    data.X += 10_000
    results, data.X = cz.fit(model(), data).results(), 1000 * data.X
    scaled = cz.fit(model(), data).results()
    assert set(scaled["status"]) == {"ok"}
    np.testing.assert_allclose(scaled[["log2_fc", "se"]], results[["log2_fc", "se"]], atol=1e-3)


def test_variances_and_dispersions_at_zero_have_p_values():
    results = cz.fit(UNSHARED, study(200, variance=0, size=1e9)).results()
    assert results["p_value"].notna().all()
    assert ((results[SD] < 1e-5) & (results["dispersion"] < 1e-7)).sum() > 20


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_slopes_and_a_crossed_factor_are_recovered(shared):
    data = study(500, variance=0.5, slope_variance=0.3, mean=500, size=50)
    results = cz.fit(
        model(SLOPES + " + (1 | batch)", contrast=WITHIN, share_variances=shared), data
    ).results()
    assert (results["status"] == "ok").mean() > 0.99
    variances = results[[SD, "sd(region[T.y]|slide)", "sd(Intercept|batch)"]] ** 2
    np.testing.assert_allclose(variances.mean(), [0.5, 0.3, 0], atol=0.04)
    assert 0.025 < (results["p_value"] < 0.05).mean() < 0.08
    if shared:
        return
    assert results["df"].median() == pytest.approx(7, abs=1)
    at_one = results["cor(Intercept,region[T.y]|slide)"].abs() > 1 - 1e-8
    assert at_one.any()
    assert results["p_value"][at_one].notna().all()


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
def test_a_group_without_reads_has_a_status_and_an_open_interval():
    data = study(4)
    data.X[:16, 0] = data.X[:4, 1] = data.X[:, 2] = 0
    fit = cz.fit(model(), data)
    results = fit.results()
    assert results["status"].tolist() == ["zero_group", "ok", "filtered", "ok"]
    gene = results.iloc[0]
    assert gene["log2_fc"] == pytest.approx(np.log2(data.X[16:, 0].sum() / 0.75), abs=0.3)
    assert 0 < gene["lower"] < gene["upper"] == np.inf
    assert gene["p_value"] < 0.01
    assert fit.results(WITHIN)["status"][0] == "ok"


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
def test_reads_in_one_slide_alone_are_not_called():
    data = study(50, mean=np.geomspace(5, 5000, 50))
    data.X[:, 0], data.X[:28, 1:] = 50, 0  # The first gene keeps every sample from being empty.
    results = cz.fit(model(), data).results()[1:]
    assert (results["status"] == "zero_group").sum() > 40
    assert not (results["p_value"] < 0.05).any()


def test_the_order_of_samples_and_the_direction_of_a_contrast_do_not_matter(fit):
    shuffled = study(20)[np.random.default_rng(0).permutation(32)].copy()
    results = cz.fit(model(contrast=["group", "a", "b"]), shuffled).results()
    np.testing.assert_allclose(-results["log2_fc"], fit.results()["log2_fc"], atol=1e-6)
    np.testing.assert_allclose(results["p_value"], fit.results()["p_value"], atol=1e-4)


def test_group_effects_are_labelled_and_in_log2():
    data = study(3, mean=1e5, size=2000)
    estimates = cz.fit(model(), data).estimates()
    means = np.log2(data.X).reshape(2, 4, 4, -1).mean(axis=2)
    deviations = (means - means.mean(axis=1, keepdims=True)).reshape(8, -1)
    labels = [f"Intercept|slide[s{number:02}]" for number in range(8)]
    np.testing.assert_allclose(estimates["group_effects"][labels].T, deviations, atol=0.01)
    difference = means[1].mean(axis=0) - means[0].mean(axis=0)
    np.testing.assert_allclose(estimates["coefficients"]["group[T.b]"], difference, atol=0.01)


def test_draws_about_the_mode_agree_with_the_tables(fit):
    tree, gene = fit.to_arviz("gene3", log_likelihood=True), fit.results(test="wald").iloc[3]
    draws = tree["posterior"].dataset.sel(feature="gene3")
    assert list(tree["log_likelihood"].data_vars) == ["counts"]
    assert draws["log2_fc"].mean() == pytest.approx(gene["log2_fc"], abs=4 * gene["se"] / 1000**0.5)
    assert draws["log2_fc"].std() == pytest.approx(gene["se"], rel=0.1)
    effects = draws["effects"].median(["chain", "draw"]).to_pandas()
    np.testing.assert_allclose(
        effects, fit.estimates()["group_effects"].loc["gene3", effects.index], atol=0.1
    )


def test_a_stored_fit_answers_new_contrasts(fit, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit").results(WITHIN), fit.results(WITHIN))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "~ group"}, "no random term.*nb_glm"),
        ({"design": SLOPES, "wishart_df": 1}, "wishart_df must exceed 1"),
        ({"wishart_scale": 2}, "without wishart_df"),
        ({"share_variances": True, "reml": False}, "does not go with reml = false"),
        ({"share_variances": True, "wishart_df": 5}, "does not go with wishart_df"),
        ({"min_total": 1e9}, "lower min_total"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(model(**options), study(3))


@pytest.mark.slow
def test_the_wishart_mode_agrees_with_quadrature(exact):
    data = exact[0]
    sd = quadrature.table(data, lambda sd: stats.invwishart.logpdf(sd**2, 5, 2))[2]
    results = cz.fit(model(reml=False, wishart_df=5, wishart_scale=2), data).results()
    np.testing.assert_allclose(results[SD], sd, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("design", [INTERCEPT, SLOPES + " + (1 | batch)"])
def test_mcem_agrees_with_laplace(design):
    data = study(40, slope_variance=0.25)
    ours, theirs = (cz.fit(model(design), data, backend).results() for backend in ("mcem", "laplace"))
    assert (ours["status"] == "ok").all()
    assert ((ours["log2_fc"] - theirs["log2_fc"]) / theirs["se"]).abs().max() < 0.1
    assert (ours["se"] / theirs["se"] - 1).abs().median() < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
@pytest.mark.parametrize(
    "data", [{"variance": 0, "mean": 2}, {"variance": 1, "mean": 1e4, "size": 500}], ids=str
)
def test_the_posterior_has_no_funnel_with_weak_or_strong_data(data):
    data = study(16, **data)
    mode, nuts, svi = (cz.fit(model(), data, backend).results() for backend in ("laplace", "nuts", "svi"))
    assert set(nuts["status"]) == set(svi["status"]) == {"ok"}
    assert nuts["ess_bulk"].min() > 400
    assert nuts[["lfsr", "fdr"]].notna().all(axis=None)
    for other in (mode, svi):
        assert ((other["log2_fc"] - nuts["log2_fc"]) / nuts["se"]).abs().max() < 0.25


@pytest.mark.long
def test_nuts_returns_the_wishart_prior_when_that_outweighs_the_data():
    fit = cz.fit(model(SLOPES, wishart_df=400, wishart_scale=100), study(4, slope_variance=0.25), "nuts")
    draws = fit.to_arviz()["posterior"]
    prior = stats.invwishart(400, 100 * np.eye(2))
    assert set(fit.results()["status"]) == {"ok"}
    np.testing.assert_allclose((draws["sd"] ** 2).mean(["chain", "draw"]), prior.mean()[0, 0], rtol=0.04)
    np.testing.assert_allclose(draws["correlation"].std(["chain", "draw"]), 400**-0.5, rtol=0.1)
