import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse, stats

import countzoo as cz
from benchmarks.poisson_mash import score
from countzoo.engine.runtime import double_precision
from countzoo.models import PoissonMash
from countzoo.models.mash.glm_pca import glm_pca
from countzoo.models.mash.goodness_of_fit import gene_elbos
from countzoo.models.mash.posterior import mixtures
from countzoo.models.mash.predictive import PoissonLogNormal
from countzoo.models.mash.simulate import simulate

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
BASE = {"condition": "condition", "reference": "control", "size_factors": "depth"}
QUICK = BASE | {"learnt_patterns": 0, "grid": [0.25, 1.0]}
GAP = {"gap": {"treatment02": 1, "treatment01": -1}}


@pytest.fixture(scope="module")
def simulation():
    return simulate(0, 1500, 12)


@pytest.fixture(scope="module")
def fit(simulation):
    return cz.fit(PoissonMash(**BASE), simulation.data)


@pytest.fixture(scope="module")
def small(simulation):
    return simulation.data[:, :200].copy()


def test_effects_and_patterns_are_recovered(simulation, fit):
    found = score(fit.results(), simulation.truth)
    assert found["fdr"] < 0.08
    unlearnt = cz.fit(PoissonMash(**BASE, learnt_patterns=0), simulation.data)
    assert found["power"] > 2 * score(unlearnt.results(), simulation.truth)["power"]
    assert fit.estimates()["trace"]["elbo"].is_monotonic_increasing
    prior, block = (
        fit._data.state.fitted.prior,
        np.r_[0, simulation.truth[simulation.truth.iloc[:, -1] != 0].iloc[0]],
    )
    assert (
        max(abs(np.corrcoef(row, block)[0, 1]) for row in prior.loadings[prior.ranks == 1, 0] if row.any())
        > 0.99
    )
    strong = simulation.truth.abs().max(axis=1).to_numpy() > 1.5
    factors = fit.results()["log10_bayes_factor"][:1500]
    assert factors[strong].median() > 1 > 0 > factors[~strong].median()


@pytest.fixture(scope="module")
def noisy():
    made = simulate(2, 1500, 12, noise=0.15)
    fit = cz.fit(PoissonMash(**BASE), made.data)
    return made, fit, score(fit.results(), made.truth)


def test_noisy_conditions_are_announced_and_the_floor_keeps_most_noise_uncalled(noisy):
    made, fit, found = noisy
    assert any("beyond counting noise" in warning for warning in fit.warnings)
    assert found["power"] > 0.4
    unbounded = cz.fit(PoissonMash(**BASE, noise_floor=False, point_estimates=True), made.data)
    assert found["fdr"] < score(unbounded.results(), made.truth)["fdr"] / 2


def test_noisy_conditions_keep_the_false_discovery_rate(noisy):
    assert noisy[2]["fdr"] < 0.1


def test_no_pattern_is_learnt_from_noise(noisy):
    """Of the three true patterns, one is canonical."""
    names = noisy[1].estimates()["weights"].index.unique()
    assert len({name.removesuffix(", sparse") for name in names if name.startswith(("learnt", "rank"))}) == 2


def test_the_closed_form_summary_is_that_of_the_draws(fit):
    rows = fit.results().assign(prob_exceeds=fit.results(min_fold_change=1.5)["prob_exceeds"])
    rows = rows.set_index(["feature", "contrast"])
    genes = rows.query("0.1 < lfsr < 0.6 and se > 0.1").index.unique("feature")[:20]
    genes = genes.union(rows.query("prob_null < 0.02").index.unique("feature")[:20])
    draws = fit.to_arviz(genes).posterior["log2_fc"].squeeze("chain").stack(row=["feature", "contrast"])
    rows, draws = rows.loc[draws.indexes["row"]], draws.to_numpy()
    error = 4.5 / np.sqrt(1000)
    assert (np.abs(draws.mean(axis=0) - rows["log2_fc"]) <= error * rows["se"] + 0.005).all()
    np.testing.assert_allclose(
        np.minimum((draws >= 0).mean(axis=0), (draws <= 0).mean(axis=0)), rows["lfsr"], atol=error / 2
    )
    np.testing.assert_allclose(
        (np.abs(draws) > np.log2(1.5)).mean(axis=0), rows["prob_exceeds"], atol=error / 2
    )
    assert (
        (draws < rows["lower"].to_numpy()).mean(axis=0).max()
        < 0.05
        > (draws > rows["upper"].to_numpy()).mean(axis=0).max()
    )
    wide = rows["prob_null"] < 0.02
    assert (draws < rows["lower"].to_numpy())[:, wide].mean() == pytest.approx(0.025, abs=0.01)


@pytest.mark.parametrize("reference", ["control", "median"])
def test_a_least_fold_change_moves_the_null_and_the_calls(fit, reference):
    plain, beyond = (
        fit.results(reference=reference, min_fold_change=size).dropna(subset="se") for size in (1, 2)
    )
    called = beyond["fdr"] < 0.05
    assert 0 < called.sum() < (plain["fdr"] < 0.05).sum() / 2
    assert (beyond.loc[called, "log2_fc"].abs() > 1).all()
    np.testing.assert_allclose(beyond["prob_null"], 1 - beyond["prob_exceeds"])
    assert (beyond["lfsr"] >= np.maximum(plain["lfsr"], beyond["prob_null"]) - 1e-9).all()


def test_the_reported_elbo_misses_no_component_that_matters(fit):
    state = fit._data.state
    whole = gene_elbos(state.fitted.genes, state.fitted.prior, state.rows)
    np.testing.assert_allclose(state.descriptions["elbo"], whole, atol=0.01)


def test_other_references_and_contrasts_need_no_refit(simulation, fit):
    def effects(**options):
        return fit.results(**options).pivot(index="feature", columns="contrast", values="log2_fc")

    control, mean = effects(), effects(reference="mean")
    np.testing.assert_allclose(mean.sub(mean["control"], axis=0)[control.columns], control, atol=1e-9)
    own = effects(contrast=GAP)
    np.testing.assert_allclose(own["gap"], control["treatment02"] - control["treatment01"], atol=1e-9)
    alone = simulation.truth.query("treatment01 > 1.5").index
    assert effects(reference="median").loc[alone, "control"].abs().median() < 0.01
    assert mean.loc[alone, "control"].median() < -0.1


@pytest.fixture(scope="module")
def replicated():
    return simulate(1, 2000, 6, replicates=3, noise=0.2)


@pytest.mark.slow
def test_replicates_find_what_sums_cannot(replicated):
    with pytest.warns(cz.CountzooWarning, match="taken as replicates"):
        fit = cz.fit(PoissonMash(**BASE), replicated.data)
    with pytest.warns(cz.CountzooWarning, match="6 conditions and no replicates"):
        summed = cz.fit(PoissonMash(**BASE, replicate="none"), replicated.data)
    with_replicates, without = (score(each.results(), replicated.truth) for each in (fit, summed))
    assert with_replicates["fdr"] < 0.08
    assert without["fdr"] < 0.08
    assert with_replicates["power"] > without["power"] + 0.1
    assert np.sqrt(fit.results()["psi2"].median()) == pytest.approx(0.2, rel=0.15)


def test_cells_are_summed_whatever_their_order_and_number(small):
    random = np.random.default_rng(0)
    cells = np.vstack(
        [random.multinomial(small.X[row], np.full(n, 1 / n)).T for row, n in enumerate([1] + [30] * 11)]
    )
    sheet = small.obs.iloc[[0, *np.arange(1, 12).repeat(30)]].set_axis([f"cell{n}" for n in range(331)])
    sheet["depth"] /= np.r_[1, np.full(330, 30)]
    data = AnnData(sparse.csr_matrix(cells), obs=sheet, var=small.var)[random.permutation(331)]
    ours, theirs = (cz.fit(PoissonMash(**QUICK), each).results() for each in (data, small))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)


def test_subgroups_have_their_own_baselines_and_references(small):
    data = small.copy()
    data.obs["type"], data.obs["dose"] = np.repeat(["b", "t"], 6), list("012345") + list("543210")
    data.X[6:] = np.random.default_rng(0).binomial(data.X[6:], np.linspace(0.1, 1, 200))
    options = QUICK | {"condition": "dose", "reference": "0", "subgroup": "type"}
    fit = cz.fit(PoissonMash(**options), data)
    assert list(fit.results()["contrast"].unique()) == [f"{kind}:{dose}" for kind in "bt" for dose in "12345"]
    baselines = fit.estimates()["features"]
    thinning = np.log(np.linspace(0.1, 1, 200))[data.var_names.isin(baselines.index)]
    assert np.median(np.abs(baselines["baseline t"] - baselines["baseline b"] - thinning)) < 0.15
    data.obs["dose"] = list("012345") + list("543216")
    with pytest.raises(cz.InputError, match="subgroups 't' have no condition '0'"):
        cz.fit(PoissonMash(**options), data)


def test_zero_genes_missing_counts_and_singular_covariances(small):
    data = small.copy()
    data.X[:, 0] = 0
    conditions = list(data.obs["condition"])
    ones = pd.DataFrame(np.outer(*[np.arange(12) > 7] * 2) * 1.0, conditions, conditions).iloc[::-1]
    missing = pd.DataFrame({"feature": ["gene00002"], "condition": ["treatment05"]})
    model = PoissonMash(**QUICK, covariances={"block": ones}, missing=missing)
    fit = cz.fit(model, data)
    assert set(fit.results().query("feature == 'gene00001'")["status"]) == {"filtered"}
    assert fit.estimates()["weights"].loc["block", "weight"].sum() > 0.01
    data.X[5, 1] = 10**6
    pd.testing.assert_frame_equal(cz.fit(model, data).results(), fit.results())


def test_genes_without_reads_in_a_subgroup_get_results(small):
    data = small.copy()
    data.obs["type"], data.obs["dose"] = np.repeat(["b", "t"], 6), list("012345") * 2
    data.X[6:, :40], data.X[:, 2] = 0, 0
    data.X[2, 2:5] = 1, 500, 10**6
    options = QUICK | {"condition": "dose", "reference": "0", "subgroup": "type", "min_total": 0}
    rows = cz.fit(PoissonMash(**options), data).results()
    assert set(rows["status"]) == {"ok"}
    silent = rows["feature"].isin(data.var_names[:40]) & rows["contrast"].str.startswith("t:")
    assert rows.loc[silent, "lfsr"].min() > 0.5


def test_given_loadings_take_unwanted_variation_out(small, simulation):
    random, data = np.random.default_rng(2), small.copy()
    loadings, effects = random.normal(size=(200, 1)), random.normal(0, 0.3, 12)
    keep = np.exp(np.outer(effects, loadings))
    data.X = random.binomial(data.X, keep / keep.max(axis=0))
    fit = cz.fit(PoissonMash(**QUICK, unwanted_loadings=pd.DataFrame(loadings, data.var_names, ["f"])), data)
    found = fit.estimates()["samples"]["unwanted_1"]
    np.testing.assert_allclose(found - found.mean(), effects - effects.mean(), atol=0.06)
    assert fit.estimates()["trace"]["elbo"].is_monotonic_increasing


def test_glm_pca_finds_the_cells_variation_and_not_the_conditions():
    random = np.random.default_rng(3)
    condition, loadings = random.integers(4, size=800), random.normal(0, 0.4, (300, 2))
    log_mean = random.normal(0, 1, (4, 300))[condition] + random.normal(size=(800, 2)) @ loadings.T
    found = glm_pca(
        sparse.csr_array(random.poisson(np.exp(log_mean) * random.gamma(5, 0.2, log_mean.shape))),
        condition,
        2,
    )
    # A cell's total takes what all its genes have in common.
    basis = np.column_stack([found, np.ones(300)])
    assert (np.linalg.lstsq(basis, loadings)[1] < 0.05 * (loadings**2).sum(axis=0)).all()


def test_goodness_of_fit_flags_a_gene_that_the_model_cannot_make(simulation):
    data = simulation.data[:, :300].copy()
    model = PoissonMash(**QUICK, goodness_of_fit=39)
    fit = cz.fit(model, data)
    p_values = fit.results().query("contrast == 'treatment01' and status == 'ok'")["goodness_of_fit"]
    # Each gene's own parameters are fitted to its counts, which makes the test cautious.
    assert (p_values <= 0.05).mean() < 0.08
    data.X[:, 0] = np.where(
        np.arange(12) == 3,
        5000,
        5000 * data.obs["depth"] / data.obs["depth"].iloc[3] * np.where(np.arange(12) == 7, 30, 1),
    )
    assert cz.fit(model, data).results()["goodness_of_fit"][0] <= 0.05


@pytest.mark.parametrize("backend", ["nuts", "svi"])
@pytest.mark.slow
def test_samplers_agree_with_the_variational_posterior(small, simulation, backend):
    genes = list(simulation.truth[:200].abs().max(axis=1).nlargest(12).index) + list(small.var_names[:4])
    fit = cz.fit(PoissonMash(**QUICK, only_features=genes), small, backend, num_samples=250)
    rows = fit.results().query("status != 'filtered'")
    assert set(rows["feature"]) == set(genes)
    assert set(rows["status"]) == {"ok"}
    assert (
        np.abs(rows["log2_fc"] - rows["variational_log2_fc"]) < 0.25 * rows["variational_se"] + 0.01
    ).all()
    np.testing.assert_allclose(rows["lfsr"], rows["variational_lfsr"], atol=0.08)
    tree = fit.to_arviz(genes[-1], log_likelihood=True, probabilities=True)
    assert tree.posterior["beta"].sizes["condition"] == 12
    null = tree.probabilities["component"].sel(pattern="null").item()
    assert null == pytest.approx((tree.posterior["beta"] == 0).all("condition").mean().item(), abs=0.05)
    # Below the saturated likelihood, by about half a unit for each count and by its own noise.
    counts = tree.observed_data["counts"].to_numpy()
    deficit = stats.poisson.logpmf(counts, counts).sum() - tree.log_likelihood["counts"].sum("sample_id")
    assert 0 < deficit.min() < deficit.mean() < counts.size


def test_a_reference_replaces_the_contrast_of_the_fit(small, tmp_path):
    cz.fit(PoissonMash(**QUICK | {"reference": None, "contrast": GAP}), small).save(tmp_path / "fit")
    fit, plain = cz.load(tmp_path / "fit"), cz.fit(PoissonMash(**QUICK), small)
    for reference in ("control", "median"):
        pd.testing.assert_frame_equal(fit.results(reference=reference), plain.results(reference=reference))
    pd.testing.assert_frame_equal(fit.results(), plain.results(GAP))
    with pytest.raises(cz.InputError, match="not both"):
        plain.results(GAP, reference="mean")


def test_em_has_the_probabilities_of_its_draws(fit):
    table, prior = fit.results(), fit._data.state.fitted.prior
    tree = fit.to_arviz(table["feature"][(table["min_lfsr"] - 0.5).abs().idxmin()], probabilities=True)
    changed = tree.probabilities["component"].to_numpy()[0] @ prior.is_effect[prior.weights > 0]
    assert changed == pytest.approx((tree.posterior["beta"] != 0).any("condition").mean().item(), abs=0.06)


def test_probabilities_lie_between_zero_and_one(fit):
    chances = fit.results(min_fold_change=1.5)[["prob_null", "lfsr", "fdr", "prob_exceeds"]]
    assert 0 <= chances.min().min() <= chances.max().max() <= 1


def test_the_report_counts_noise_components_as_no_effect(fit):
    patterns = next(fit.model.plots(fit._data.state, fit._data.posterior, fit.results()))
    share = fit.estimates()["weights"].query("not is_effect")["weight"].sum()
    assert share > 0.7
    assert f"{share:.0%} of genes have no effect" in patterns.caption


def test_top_genes_are_ones_with_results(small):
    fit = cz.fit(PoissonMash(**QUICK, only_features=["gene00001", "gene00002"]), small)
    plots = {
        plot.title: plot for plot in fit.model.plots(fit._data.state, fit._data.posterior, fit.results())
    }
    assert set(plots["Top genes"].draw.keywords["table"].index) == {"gene00001", "gene00002"}


def test_wide_patterns_make_batches_smaller(fit, monkeypatch):
    monkeypatch.setattr("countzoo.models.mash.posterior._VALUES_AT_ONCE", 1)
    assert [batch.genes for batch in mixtures(fit._data.state.fitted, np.arange(2))] == [1, 1]


def test_covariances_of_an_earlier_fit_keep_names_of_their_own(small, tmp_path):
    cz.fit(PoissonMash(**QUICK), small).estimates()["covariances"].to_csv(tmp_path / "earlier.csv")
    fit = cz.fit(PoissonMash(**QUICK, covariances=tmp_path / "earlier.csv"), small)
    assert set(fit.estimates()["covariances"].index.value_counts()) == {12}


def test_too_few_genes_for_the_patterns_give_a_warning(simulation):
    with pytest.warns(cz.CountzooWarning, match="so none were"):
        cz.fit(PoissonMash(**QUICK | {"learnt_patterns": 1000}), simulation.data)


def test_a_condition_missing_for_every_gene_is_named_as_the_fault(small):
    missing = pd.DataFrame({"feature": small.var_names, "condition": "treatment05"})
    with pytest.raises(cz.InputError, match="Every tested gene is `missing`"):
        cz.fit(PoissonMash(**QUICK, missing=missing), small)


def test_a_stored_fit_answers_new_questions(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = cz.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        loaded.results(reference="treatment03"), fit.results(reference="treatment03")
    )


def test_an_unfinished_fit_gives_no_numbers(small):
    with pytest.warns(cz.CountzooWarning, match="still rising"):
        fit = cz.fit(PoissonMash(**QUICK, max_iterations=1), small)
    rows = fit.results()
    assert np.isnan(fit.to_arviz("gene00001").posterior["log2_fc"]).all()
    assert set(rows["status"]) == {"not_converged", "filtered"}
    assert rows["log2_fc"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "contrl"}, "Did you mean 'control'"),
        ({"reference": None, "contrast": {"up": {"control": 1}}}, "sum to zero"),
        ({"contrast": GAP}, "not both"),
        ({"reference": 0}, "reference.*'0'"),
        ({"only_features": ["gene1"]}, "'gene1'"),
        ({"unwanted_factors": 2}, "needs cell-level counts"),
        ({"size_factors": "dept"}, "Did you mean 'depth'"),
        ({"covariances": {"odd": pd.DataFrame([[1]], ["a"], ["a"])}}, "'odd'.*needs a row and a column"),
    ],
)
def test_bad_options_say_what_to_do(small, options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(PoissonMash(**QUICK | options), small)


def test_a_counts_own_noise_is_integrated_out():
    counts, centre, z = (
        np.array([0.0, 3, 40, 9000, 2]),
        np.log([2, 0.5, 60, 4000, 300]),
        np.linspace(-30, 30, 400_001),
    )
    exact = (
        stats.poisson.pmf(counts[:, None], np.exp(centre[:, None] + 0.3 * z))
        @ stats.norm.pdf(z)
        * (z[1] - z[0])
    )
    with double_precision():
        found = np.asarray(PoissonLogNormal(centre, 0.09).log_prob(counts))
    np.testing.assert_allclose(found, np.log(exact), atol=1e-5)
