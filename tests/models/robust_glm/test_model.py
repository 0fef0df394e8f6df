import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import stats

import countzoo as cz
from countzoo.engine.chunks import take
from countzoo.models import RobustGLM

CONTRAST = ("group", "b", "a")
pytestmark = pytest.mark.filterwarnings(
    "error::countzoo.CountzooWarning", "error::RuntimeWarning", "ignore:.*For information only"
)


def experiment(groups, seed=0, genes=2000, *, shift=0.0, level=(5, 1), sd=0.25, **columns):
    """Poisson-lognormal counts. `shift` is added to the log means of samples x genes."""
    random = np.random.default_rng(seed)
    noise = sd * random.lognormal(0, 0.3, genes) * random.normal(size=(len(groups), genes))
    counts = random.poisson(np.exp(random.normal(*level, genes) + shift + noise))
    sheet = pd.DataFrame({"group": list(groups), **columns}, [f"s{i}" for i in range(len(groups))])
    return AnnData(counts, obs=sheet, var=pd.DataFrame(index=[f"g{i}" for i in range(genes)]))


def effects(share, genes=2000, sd=1.0):
    random = np.random.default_rng(99)
    return random.normal(0, sd, genes) * (random.random(genes) < share)


def in_b(groups):
    return np.array([each == "b" for each in groups], float)[:, None]


def fitted(data, backend=None, **options):
    return cz.fit(RobustGLM(**{"design": "~ group", "contrast": CONTRAST} | options), data, backend)


def fdp_and_power(results, truth):
    called = (results["fdr"] <= 0.05).to_numpy()
    return (called & (truth == 0)).sum() / max(called.sum(), 1), called[truth != 0].mean()


def assert_uniform(p_values):
    p_values = p_values.dropna()
    for level in (0.01, 0.05, 0.5):
        error = np.sqrt(level * (1 - level) / len(p_values))
        assert 0.5 * level < (p_values < level).mean() < level + 4 * error


@pytest.fixture(scope="module")
def plain():
    groups = "aaaabbbb"
    return fitted(experiment(groups, shift=in_b(groups) * effects(0.1)))


@pytest.mark.parametrize("groups", ["aabb", "aaabbbbbbbbb", "ab" * 150], ids=len)
def test_null_p_values_are_uniform(groups):
    assert_uniform(fitted(experiment(groups)).results()["p_value"])


def test_estimate_interval_and_p_value_agree(plain):
    rows = plain.results()
    np.testing.assert_allclose(rows["p_value"], 2 * stats.t.sf(abs(rows["log2_fc"] / rows["se"]), rows["df"]))
    assert ((rows["p_value"] < 0.05) == ((rows["lower"] > 0) | (rows["upper"] < 0))).all()


def test_intervals_cover():
    # The genes of one experiment share their estimated noise, so its coverage alone varies by 0.01.
    groups, truth = "aaaabbbb", effects(0.1) / np.log(2)
    tables = [
        fitted(experiment(groups, seed, shift=in_b(groups) * effects(0.1))).results() for seed in range(8)
    ]
    covered = np.array([(rows["lower"] < truth) & (truth < rows["upper"]) for rows in tables])
    assert 0.94 < covered.mean() < 0.96 and covered[:, truth != 0].mean() > 0.9


def test_without_the_adjustment_it_is_weighted_least_squares(plain):
    rows, weights = plain.results(empirical_null=False), plain.estimates()["samples"]["weight"].to_numpy()
    logs = plain._data.state.genes.logs
    means = [np.average(logs[:, side], axis=1, weights=weights[side]) for side in (np.s_[4:], np.s_[:4])]
    high = np.minimum(*means) > 3
    np.testing.assert_allclose(rows["log2_fc"][high], (means[0] - means[1])[high] / np.log(2), rtol=1e-5)


def test_a_hidden_batch_that_leans_towards_one_group_is_taken_out():
    groups, batch = "a" * 6 + "b" * 6, np.array([0, 0, 0, 0, 0, 1, 0, 0, 1, 1, 1, 1.0])
    hidden = np.outer(batch, np.random.default_rng(1).normal(0, 0.6, 2000))
    fit = fitted(experiment(groups, shift=in_b(groups) * effects(0.1) + hidden))
    fdp, power = fdp_and_power(fit.results(), effects(0.1))
    assert fdp < 0.1 and power > 0.45
    assert fdp_and_power(fit.results(empirical_null=False), effects(0.1))[0] > 0.3
    tables = fit.estimates()
    within_groups = batch - np.repeat([batch[:6].mean(), batch[6:].mean()], 6)
    assert abs(np.corrcoef(tables["samples"]["hidden_1"], within_groups)[0, 1]) > 0.9
    assert len(tables["hidden_factors"]) == 1 and tables["contrasts"]["hidden_share"].item() > 0.3


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_response_of_unequal_strength_is_not_taken_for_hidden_variation(share):
    groups = "a" * 10 + "b" * 10
    strength = in_b(groups) * np.tile([0.4, 1.6, 1, 0.7, 1.3], 4)[:, None]
    rows = fitted(experiment(groups, shift=strength * effects(share))).results()
    truth = effects(share) / np.log(2)
    fdp, power = fdp_and_power(rows, truth)
    assert fdp < 0.08 and power > 0.55
    assert np.polyfit(truth, rows["log2_fc"], 1)[0] > 0.8


def test_a_noisy_sample_gets_little_weight():
    sds = np.array([0.75, *[0.25] * 9])[:, None]
    weights = fitted(experiment("ab" * 5, sd=sds, level=(7, 1))).estimates()["samples"]["weight"]
    assert weights.iloc[0] == pytest.approx(1 / 9, rel=0.3) and weights.iloc[1:].between(0.85, 1.15).all()


def test_low_counts_in_groups_of_unequal_depth():
    groups = "ab" * 40
    data = experiment(groups, shift=in_b(groups) * np.log(5), level=(-0.5, 1), depth=[1.0, 5.0] * 40)
    assert_uniform(fitted(data, size_factors="depth").results()["p_value"])


def test_fold_changes_of_low_counts_are_not_flattened():
    groups, truth = "ab" * 30, np.where(np.arange(2000) < 200, 1.5, 0)
    data = experiment(groups, shift=in_b(groups) * truth, level=(-0.7, 0.3), sd=0.1, depth=1.0)
    with pytest.warns(cz.CountzooWarning, match="size factors line up"):
        estimates = fitted(data, size_factors="depth").results()["log2_fc"][:200]
    assert estimates.mean() == pytest.approx(1.5 / np.log(2), rel=0.05)


def test_groups_of_zeros():
    data = experiment("aaabbbccc")
    data.X[:, 0], data.X[:, 1] = [0, 0, 0, 500, 600, 700, 500, 600, 700], [0] * 6 + [90, 100, 120]
    fit = fitted(data)
    up, neither = fit.results().iloc[0], fit.results().iloc[1]
    assert (up["status"], up["upper"]) == ("zero_group", np.inf) and up["lower"] > 8 and up["fdr"] < 1e-3
    assert (neither["p_value"], neither["lower"], neither["upper"]) == (1, -np.inf, np.inf)
    assert fit.results(min_fold_change=4)["fdr"][0] < 0.01


def test_zeros_in_uncompared_groups_do_not_make_a_test_bold():
    groups, silent = "aaabbb" + "cde" * 4, np.arange(6000) < 1500
    shift = -20 * np.outer([each in "cde" for each in groups], silent)
    data = experiment(groups, genes=6000, shift=shift, depth=1.0)
    assert (fitted(data, size_factors="depth").results()["p_value"][silent] < 0.05).mean() < 0.075


@pytest.fixture(scope="module")
def two_tissues():
    """The same effects in both, but a fifth of the genes are nearly off in the first."""
    groups, tissue = "aaaabbbb" * 2, np.repeat(["x", "y"], 8)
    truth, off = effects(0.3), np.arange(2000) % 5 == 0
    shift = in_b(groups) * truth - 6 * np.outer(tissue == "x", off)
    return experiment(groups, shift=shift, tissue=tissue, depth=1.0), truth / np.log(2), off


def test_a_gene_that_is_off_in_one_tissue_makes_no_interaction(two_tissues):
    data, _, off = two_tissues
    rows = fitted(data, design="~ tissue * group", contrast=None, size_factors="depth").results()
    assert (rows["fdr"] < 0.05).sum() <= 1 and (rows["p_value"][off] < 0.05).mean() < 0.075
    assert_uniform(rows["p_value"][~off])


def test_a_gene_that_is_off_in_one_tissue_keeps_its_effect(two_tissues):
    data, truth, off = two_tissues
    rows = fitted(data, design="~ tissue + group", size_factors="depth").results()[off & (truth != 0)]
    truth = truth[off & (truth != 0)]
    assert np.polyfit(truth, rows["log2_fc"], 1)[0] == pytest.approx(1, abs=0.1)
    assert ((rows["lower"] < truth) & (truth < rows["upper"])).mean() > 0.9


def test_a_small_and_shallow_group():
    groups, truth = "a" * 16 + "b" * 4, effects(0.1, 6000)
    depth = np.where(in_b(groups)[:, 0], 0.05, 1)
    shift = in_b(groups) * truth + np.log(depth)[:, None]
    rows = fitted(
        experiment(groups, genes=6000, shift=shift, level=(5, 1.5), depth=depth), size_factors="depth"
    ).results()
    covered = (rows["lower"] < truth / np.log(2)) & (truth / np.log(2) < rows["upper"])
    assert covered[truth != 0].mean() > 0.9
    low = rows["log2_cpm"] < rows["log2_cpm"].quantile(0.3)
    assert (rows["p_value"][low & (truth == 0)] < 0.05).mean() < 0.07


def test_a_shift_of_most_genes_stays_when_size_factors_are_given():
    groups, truth = "aaaabbbb", np.log(2) * (np.arange(2000) < 1800)
    data = experiment(groups, shift=in_b(groups) * truth, sd=0.1, depth=1.0)
    with pytest.warns(cz.CountzooWarning, match="size factors line up"):
        rows = fitted(data, size_factors="depth").results()
    assert rows["log2_fc"][:1800].median() == pytest.approx(1, abs=0.03)
    fdp, power = fdp_and_power(rows, truth)
    assert fdp < 0.02 and power > 0.9


def test_offsets_by_gene():
    groups = "aaaabbbb"
    shift = in_b(groups) * effects(1.0, sd=0.7)
    data = experiment(groups, shift=shift)
    sizes = pd.DataFrame(np.exp(shift).T, data.var_names, data.obs_names)
    assert_uniform(fitted(data, size_factors=sizes).results()["p_value"])


def test_a_joint_test_and_a_pair_that_is_alike_beside_a_third():
    groups = "abc" * 4
    third = np.array([each == "c" for each in groups])[:, None] * effects(0.2)
    fit = fitted(experiment(groups, shift=third))
    assert_uniform(fit.results()["p_value"])
    joint = fit.results({"across": "group"})
    assert_uniform(joint["p_value"][effects(0.2) == 0])
    assert fdp_and_power(joint, effects(0.2))[1] > 0.45


def test_a_joint_test_of_many_levels():
    data = experiment("ab" * 20, donor=[f"d{number // 2}" for number in range(40)])
    assert_uniform(fitted(data, design="~ donor + group", contrast={"across": "donor"}).results()["p_value"])


def test_a_least_fold_change_is_the_null(plain):
    rows, truth = plain.results(min_fold_change=2), effects(0.1) / np.log(2)
    called = rows["fdr"] <= 0.05
    assert called.sum() > 10 and (np.abs(truth[called]) > 1).all()


@settings(max_examples=10)
@given(st.permutations(range(9)), st.permutations("xyz"))
def test_order_names_and_other_contrasts_do_not_matter(order, names):
    data = experiment("abc" * 3, genes=300, shift=in_b("abc" * 3) * effects(0.2, 300))
    expected, joint = (fitted(data).results(each) for each in (CONTRAST, {"across": "group"}))
    other = data[list(order), ::-1].copy()
    other.obs["group"] = other.obs["group"].map(dict(zip("abc", names, strict=True)))
    fit = fitted(other, contrast=[{"across": "group"}, ["group", names[1], names[0]]])
    found = [rows[::-1] for _, rows in fit.results().groupby("contrast", sort=False)]
    np.testing.assert_allclose(found[1][["log2_fc", "se"]], expected[["log2_fc", "se"]], atol=1e-6)
    np.testing.assert_allclose(found[0]["p_value"], joint["p_value"], rtol=1e-4)


def test_a_sample_that_is_there_twice_is_refused():
    data = experiment("aaaabbbb")
    data.X[1] = data.X[0]
    with pytest.raises(cz.InputError, match="'s0', 's1' have the same counts"):
        fitted(data)


@pytest.mark.parametrize("contrast", [CONTRAST, {"across": "group"}], ids=["single", "joint"])
def test_the_closed_form_is_the_declarations_posterior(contrast, float64):
    """Its draws have the same importance weight, up to what is known of them in closed form."""
    data = experiment("abc" * 3, genes=300)
    fit = fitted(data, contrast=contrast)._data
    problem, row = fit.model.problem(fit.state), 7
    draws = {site: each[0, 0] for site, each in problem.solution.draws(np.array([row]), 20_000, 0).items()}
    arguments = take(problem.units, row) | problem.shared

    def potential(point):
        sites = {"coef": point[:3], "variance": jax.numpy.exp(point[3]), "stretch": jax.numpy.exp(point[4])}
        return -log_density(problem.declaration, (), arguments, sites)[0] - point[3:].sum()

    points = np.column_stack([draws["coef"], np.log(draws["variance"]), np.log(draws["stretch"])])
    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(potential)))(points))
    # Stein's identities, which hold for draws from the density and for no shifted or rescaled ones.
    standard, slopes = (points - points.mean(axis=0)) / points.std(axis=0), slopes * points.std(axis=0)
    np.testing.assert_allclose(slopes.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose(standard.T @ slopes / len(points), np.eye(5), atol=0.06)


def test_the_draws_give_the_tables_interval(plain):
    rows = plain.results().set_index("feature")[:20]
    draws = plain.to_arviz(rows.index).posterior["log2_fc"].squeeze()
    inside = (draws > rows["lower"].to_xarray()) & (draws < rows["upper"].to_xarray())
    assert float(inside.mean()) == pytest.approx(0.95, abs=0.006)
    np.testing.assert_allclose((draws.mean("draw") - rows["log2_fc"]) / rows["se"], 0, atol=0.15)


@pytest.mark.slow
def test_nuts_samples_the_closed_form():
    data = experiment("aaabbb", genes=64, shift=in_b("aaabbb") * effects(0.2, 64))
    rows, sampled = fitted(data).results().set_index("feature"), fitted(data, "nuts")
    draws = sampled.to_arviz().posterior["log2_fc"].squeeze()
    inside = (draws > rows["lower"].to_xarray()) & (draws < rows["upper"].to_xarray())
    assert float(inside.mean()) == pytest.approx(0.95, abs=0.006)
    np.testing.assert_allclose(sampled.results()["se"], rows["se"], rtol=0.05)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ("ab", {}, "no replicates"),
        ("aabb", {"contrast": [1, 1]}, "includes each gene's baseline"),
        ("aabbcc", {"contrast": {"across": "group"}, "min_fold_change": 2}, "is a joint test"),
    ],
)
def test_refusals(groups, options, message):
    with pytest.raises(cz.InputError, match=message), warnings.catch_warnings(action="ignore"):
        fitted(experiment(groups, genes=60), **options)


@pytest.mark.parametrize("genes", [1, 5, 30])
def test_few_genes_are_warned_of_and_not_overconfident(genes):
    with pytest.warns(cz.CountzooWarning, match="too small to learn hidden variation"):
        p_values = pd.concat(
            fitted(experiment("aaabbb", seed, genes, depth=1.0), size_factors="depth").results()["p_value"]
            for seed in range(120 // genes)
        )
    assert p_values.notna().all() and (p_values < 0.05).mean() < 0.11
