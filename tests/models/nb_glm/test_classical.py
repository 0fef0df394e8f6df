import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import countzoo as cz
from countzoo.models import NBGLM

CONTRAST = ("group", "c", "a")


@pytest.fixture(scope="module")
def fit(three_groups):
    return cz.fit(NBGLM(design="~ group", contrast=CONTRAST, size_factors="size"), three_groups)


def group_log_likelihood(counts, dispersion):
    """With equal sizes the estimate of a group's mean is its average."""
    return stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * counts.mean(axis=0))).sum(axis=0)


def test_estimates_and_both_tests_have_their_closed_forms(fit, three_groups):
    rows = fit.results(moderated=False)
    a, b, c = np.split(three_groups.X, 3)
    dispersion = rows["dispersion"].to_numpy()
    variance = sum((1 / group.mean(axis=0) + dispersion) / 3 for group in (a, c))
    np.testing.assert_allclose(rows["log2_fc"], np.log2(c.mean(axis=0) / a.mean(axis=0)), atol=1e-6)
    np.testing.assert_allclose(rows["se"], np.sqrt(variance) / np.log(2), rtol=1e-5)
    np.testing.assert_allclose(rows["upper"] - rows["lower"], 2 * 1.959964 * rows["se"], rtol=1e-6)

    def ratio(*groups):
        apart = sum(group_log_likelihood(group, dispersion) for group in groups)
        return 2 * (apart - group_log_likelihood(np.vstack(groups), dispersion))

    np.testing.assert_allclose(rows["statistic"], ratio(a, c), atol=1e-5)
    np.testing.assert_allclose(rows["fdr"], stats.false_discovery_control(rows["p_value"]))
    across = fit.results({"across": "group"}, moderated=False)
    np.testing.assert_allclose(across["p_value"], stats.chi2.sf(ratio(a, b, c), 2), rtol=1e-4)
    wald = 2 * stats.norm.sf(np.abs(rows["log2_fc"] / rows["se"]))
    np.testing.assert_allclose(fit.results(test="wald", moderated=False)["p_value"], wald, rtol=1e-8)


def test_null_p_values_are_uniform_and_effects_are_found(fit):
    assert stats.kstest(fit.results(("group", "b", "a"))["p_value"], "uniform").pvalue > 0.001
    rows = fit.results()
    assert (rows["fdr"][:200] < 0.05).mean() > 0.95
    assert 0.9 < ((rows["lower"] < 2) & (rows["upper"] > 2))[:200].mean() < 0.99


def test_direction_follows_the_request(fit):
    forward, back = fit.results(), fit.results(("group", "a", "c"))
    assert set(back["contrast"]) == {"a vs c"}
    np.testing.assert_allclose(back[["log2_fc", "lower"]], -forward[["log2_fc", "upper"]], atol=1e-12)
    np.testing.assert_allclose(back["statistic"], forward["statistic"], atol=1e-8)


def test_several_contrasts_each_get_all_rows_and_their_own_fdr(fit):
    pairs = fit.results({"all_pairs": "group"})
    assert pairs["contrast"].value_counts().to_dict() == {"b vs a": 2000, "c vs a": 2000, "c vs b": 2000}
    pd.testing.assert_frame_equal(pairs[2000:4000].reset_index(drop=True), fit.results())
    control = fit.results({"factor": "group", "control": "b"})
    assert list(control["contrast"].unique()) == ["a vs b", "c vs b"]
    numeric = fit.results([0, -1, 1])
    np.testing.assert_allclose(numeric["log2_fc"], pairs["log2_fc"][4000:], atol=1e-10)


def test_a_least_fold_change_is_a_stricter_null(fit):
    rows = fit.results(min_fold_change=4)
    # These genes lie on the null's border, where the test has its nominal size at most.
    assert (rows["p_value"][:200] < 0.05).mean() < 0.1
    assert (fit.results(min_fold_change=1.5)["p_value"][:200] < 0.05).mean() > 0.8
    with pytest.raises(cz.InputError, match="joint test"):
        fit.results({"across": "group"}, min_fold_change=2)


def test_coding_order_and_storage_do_not_matter(fit, three_groups):
    random = np.random.default_rng(0)
    data = three_groups[random.permutation(9), random.permutation(2000)].copy()
    data.X = sparse.csr_matrix(data.X)
    other = cz.fit(NBGLM(design="~ 0 + group", contrast=CONTRAST, size_factors="size"), data)
    ours = fit.results().set_index("feature")[["log2_fc", "se", "p_value", "dispersion"]]
    np.testing.assert_allclose(
        other.results().set_index("feature").loc[ours.index, ours.columns], ours, 1e-4, 1e-7
    )


def test_sizes_by_gene_and_sample_are_used_whole(fit, three_groups):
    sizes = pd.DataFrame(1.0, three_groups.var_names, three_groups.obs_names)
    sizes.iloc[:200, 6:] = 4
    rows = cz.fit(NBGLM(design="~ group", contrast=CONTRAST, size_factors=sizes), three_groups).results()
    np.testing.assert_allclose(
        rows["log2_fc"], fit.results()["log2_fc"] - 2 * (np.arange(2000) < 200), atol=1e-5
    )


def test_a_covariate_on_a_raw_scale_is_reported_in_its_units(three_groups):
    data = three_groups.copy()
    data.obs["reading"] = 1e9 + 1e3 * np.array([1, 5, 2, 8, 3, 9, 4, 7, 6.5])
    data.obs["first"] = ["yes", "no"] * 4 + ["yes"]
    rows = cz.fit(NBGLM(design="~ first + reading", size_factors="size", dispersion=0.1), data).results()
    design = np.column_stack([np.ones(9), data.obs["first"] == "yes", (data.obs["reading"] - 1e9) / 1e3])

    def misfit(coef):
        return -stats.nbinom.logpmf(data.X[:, 0], 10, 1 / (1 + 0.1 * np.exp(design @ coef))).sum()

    best = optimize.minimize(misfit, [np.log(data.X[:, 0].mean()), 0, 0])
    assert rows["log2_fc"][0] == pytest.approx(best.x[2] / 1e3 / np.log(2), rel=1e-4)


def test_zero_genes_and_groups_have_a_status(three_groups):
    data = three_groups.copy()
    data.X[:, 300] = 0
    data.X[:, 301] = [0, 0, 0, 9, 9, 9, 50, 60, 70]
    data.X[:, 302] = [40, 50, 60, 0, 0, 0, 50, 60, 70]
    data.X[:, 303] = [0, 0, 0, 9, 9, 9, 0, 0, 0]
    data.X[:, 304] = 1
    with pytest.warns(cz.CountzooWarning, match="2 of 2,000 rows have the status 'zero_group'"):
        fit = cz.fit(NBGLM(design="~ group", contrast=CONTRAST, size_factors="size"), data)
    rows = fit.results()
    assert list(rows["status"][300:305]) == ["filtered", "zero_group", "ok", "zero_group", "filtered"]
    assert rows.loc[301, "p_value"] < 1e-10
    assert 0 < rows.loc[301, "lower"] < rows.loc[301, "log2_fc"] < rows.loc[301, "upper"] == np.inf
    assert rows.loc[302, "log2_fc"] == pytest.approx(np.log2(60 / 50), abs=1e-5)
    assert rows.loc[303, "p_value"] > 0.99
    assert list(rows.loc[303, ["lower", "upper"]]) == [-np.inf, np.inf]
    tested = rows[rows["status"] != "filtered"]
    assert tested[["log2_fc", "se", "lower", "upper", "p_value", "fdr"]].notna().all(axis=None)

    with pytest.warns(cz.CountzooWarning):
        unfiltered = cz.fit(NBGLM(design="~ group", contrast=CONTRAST, min_total=0), data).results()
    assert list(unfiltered["status"][[300, 304]]) == ["filtered", "ok"]


def test_no_replicates_are_announced_and_cautious(three_groups):
    data = three_groups[[0, 3, 6]].copy()
    with pytest.warns(cz.CountzooWarning, match="no replicates"):
        fit = cz.fit(NBGLM(design="~ group", contrast=CONTRAST, size_factors="size"), data)
    rows = fit.results()
    assert (rows["p_value"][200:] < 0.05).mean() < 0.05
    assert (rows["p_value"][:200] < 0.05).mean() > 0.5


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((2, 5), -1, "'g5' in sample 's2' is negative"),
        ((2, 5), 0.5, "'g5' in sample 's2' is not a whole"),
        ((2, 5), np.nan, "'g5' in sample 's2' is missing"),
        (4, 0, "No reads in sample 's4'"),
    ],
)
def test_bad_counts_are_named(three_groups, place, value, message):
    data = three_groups.copy()
    data.X = data.X.astype(float)
    data.X[place] = value
    with pytest.raises(cz.InputError, match=message):
        cz.fit(NBGLM(design="~ group"), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_total": 1e9}, "lower min_total"),
        ({"unwanted_factors": 6}, "at most 5"),
        ({"contrast": ("group", "d", "a")}, "'a', 'b', 'c'"),
        ({"outliers": "drop"}, "'keep', 'downweight'"),
    ],
)
def test_impossible_options_say_what_to_do(three_groups, options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(NBGLM(design="~ group", **options), three_groups)


def test_a_design_without_an_intercept_is_refused(three_groups):
    data = three_groups.copy()
    data.obs["dose"] = np.repeat([1, 2, 3], 3)
    with pytest.raises(cz.InputError, match="no intercept"):
        cz.fit(NBGLM(design="~ 0 + dose"), data)


def test_too_few_genes_to_learn_from_are_announced(three_groups):
    with pytest.raises(cz.InputError, match="single gene"):
        cz.fit(NBGLM(design="~ group"), three_groups[:, :1])
    with pytest.warns(cz.CountzooWarning, match="too small.*the size factors, the dispersions"):
        cz.fit(NBGLM(design="~ group"), three_groups[:, :3])
    assert not cz.fit(
        NBGLM(design="~ group", size_factors="size", dispersion=0.1), three_groups[:, :1]
    ).warnings


@pytest.mark.parametrize(
    ("options", "bayesian", "message"),
    [
        ({"prior_df": 20, "dispersion": 0.1}, False, "prior_df had no effect"),
        ({"prior_df": 20}, True, "prior_df does not set"),
        ({"test": "wald"}, True, '"wald" had no effect'),
    ],
)
def test_an_option_without_effect_is_announced(three_groups, options, bayesian, message):
    with pytest.warns(cz.CountzooWarning, match=message):
        NBGLM(design="~ group", **options).prepare(three_groups[:, :100], bayesian=bayesian)


def test_downweighting_leaves_half_a_read_in_a_group_with_no_others(three_groups):
    data = three_groups.copy()
    data.X[:, 300] = [0, 0, 500, 50, 60, 50, 50, 60, 70]
    model = NBGLM(design="~ group", contrast=CONTRAST, size_factors="size", outliers="downweight")
    row = cz.fit(model, data).results().loc[300]
    assert row["log2_fc"] == pytest.approx(np.log2(60 / (0.5 / 2)), abs=0.01)
    assert row["lower"] > 0


def test_moderated_tests_hold_their_level_with_few_samples(as_data):
    random = np.random.default_rng(11)
    dispersion = 0.05 * random.lognormal(0, 0.8, (40_000, 1))
    mean = np.exp(random.uniform(4, 8, (40_000, 1))) * np.ones(9)
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))
    fit = cz.fit(NBGLM(design="~ group", contrast=CONTRAST), as_data(counts, group=np.repeat(list("abc"), 3)))
    rows = fit.results()
    assert (
        (rows["p_value"] < 0.001).mean() < 0.0015 < (fit.results(moderated=False)["p_value"] < 0.001).mean()
    )
    assert ((rows["lower"] < 0) & (rows["upper"] > 0)).mean() == pytest.approx(0.95, abs=0.01)


def test_a_nearly_collinear_covariate_is_no_group_of_zeros(three_groups):
    data = three_groups[:6].copy()
    data.obs["x"] = (data.obs["group"] == "b") + np.random.default_rng(0).normal(0, 0.001, 6)
    rows = cz.fit(NBGLM(design="~ x + group", dispersion=0.05), data).results()
    assert rows["se"].median() > 50
    assert set(rows["status"][data.X.all(axis=0)]) == {"ok"}


def test_half_a_read_keeps_the_sign_when_the_empty_group_is_shallow(as_data):
    size = np.repeat([1, 50, 50], 3)
    counts = np.random.default_rng(0).poisson(20 * size, (50, 9))
    counts[0] = np.repeat([0, 4, 4], 3)
    data = as_data(counts, group=np.repeat(list("abc"), 3), size=size)
    row = cz.fit(NBGLM(design="~ group", contrast=CONTRAST, size_factors="size"), data).results().iloc[0]
    assert row["status"] == "zero_group"
    assert row["log2_fc"] > 0
