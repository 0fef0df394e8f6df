import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import special, stats

import countzoo as cz
from benchmarks.known_effects import score
from benchmarks.suite.job import Folders
from benchmarks.suite.jobs.amap import JOB
from benchmarks.two_groups import reference_simulation
from countzoo.models.two_group.amap.effect_prior import GRID, Evidence, Limits, fit_effects
from countzoo.models.two_group.empirical_null import Spike
from tests.models.two_group.brute_force import CONTRAST, experiment, log_gamma, log_marginal

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

AWKWARD = [
    [0, 0, 1, 0, 0, 0, 2, 0, 1, 0],
    [0, 0, 0, 0, 0, 3, 1, 4, 0, 2],
    [31, 18, 25, 40, 22, 45, 33, 61, 29, 50],
    [2, 90, 7, 31, 0, 55, 140, 3, 260, 18],
    [4.0e8, 5.1e8, 4.4e8, 3.6e8, 4.9e8, 5.6e8, 6.6e8, 5.2e8, 7.0e8, 6.1e8],
    [900, 1100, 1000, 950, 1200, 0, 1, 0, 2, 0],
]
SIZES = np.array([1, 1.3, 0.8, 1.1, 0.9, 1, 1.2, 0.7, 1.1, 1.05])


@pytest.fixture(scope="module")
def simulation():
    return cz.models.AMAP.simulate(seed=11, features=3000)


@pytest.fixture(scope="module")
def model(simulation):
    return cz.models.AMAP(**simulation.options, abundance_classes=3)


@pytest.fixture(scope="module")
def fit(model, simulation):
    return cz.fit(model, simulation.data)


@pytest.fixture(scope="module")
def awkward():
    random = np.random.default_rng(2)
    change = np.where(random.random(300) < 0.5, random.normal(0, 1, 300), 0)
    mean = np.exp(random.normal(3, 2, (300, 1)) + np.outer(change, np.repeat([0, 1], 5))) * SIZES
    others = random.poisson(mean * random.gamma(6, 1 / 6, mean.shape))
    return experiment(np.vstack([AWKWARD, others]), SIZES)


def exact_model(**options):
    fixed = {"size_factors": "size", "min_total": 1, "abundance_classes": 3, "max_size_error": 0}
    return cz.models.AMAP(contrast=CONTRAST, **fixed, **options)


def posterior_on_grid(prior, changes, log_likelihoods):
    """From the fitted prior's table, and changes x its components. The first change is zero."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max()) * prior["weight"].to_numpy()
    mean, sd = (prior[name].to_numpy() * np.log(2) for name in ("log2_fc_mean", "log2_fc_sd"))
    normals = stats.norm.pdf(changes[1:, None], mean[sd > 0], sd[sd > 0]) * np.gradient(changes[1:])[:, None]
    mass = np.r_[likelihoods[0, sd == 0].sum(), (likelihoods[1:, sd > 0] * normals).sum(axis=1)]
    return mass / mass.sum()


def assert_summarises(row, interval_row, changes, mass):
    assert row["prob_null"] == pytest.approx(mass[0], rel=0.03, abs=1e-9)
    mean = mass @ changes
    sd = np.sqrt(mass @ (changes - mean) ** 2)
    assert row["log2_fc"] * np.log(2) == pytest.approx(mean, abs=0.02 * sd)
    assert row["se"] * np.log(2) == pytest.approx(sd, rel=0.02)

    def below(change):
        return np.interp(change, changes[1:], mass[1:].cumsum() - mass[1:] / 2)

    inside = mass[0] + below(np.log(1.5)) - below(-np.log(1.5))
    assert interval_row["prob_null"] == pytest.approx(inside, abs=0.006)
    for bound, level in {"lower": 0.025, "upper": 0.975}.items():
        change = row[bound] * np.log(2)
        assert (
            below(change) + mass[0] * (change > 0) - 0.003
            < level
            < below(change) + mass[0] * (change >= 0) + 0.003
        )


def test_the_integrals_match_brute_force(awkward):
    fit = cz.fit(exact_model(empirical_null=False), awkward)
    results, interval, estimates = fit.results(), fit.results(min_fold_change=1.5), fit.estimates()
    prior, alpha = estimates["prior"], estimates["dispersions"]
    shapes, rates = (prior[name].to_numpy()[:, None, None] for name in ("level_shape", "level_rate"))
    log_size, side = np.log(estimates["samples"]["size_factor"].to_numpy()), np.repeat([-0.5, 0.5], 5)
    for gene, counts in enumerate(np.array(AWKWARD)):
        changes = np.r_[
            0, results["unshrunk_log2_fc"][gene] * np.log(2) + 0.4 * np.sinh(np.linspace(-4, 4, 120))
        ]
        shape = alpha["prior_df"].iloc[gene] / 2
        rate = shape * alpha["trend"].iloc[gene]
        found = log_marginal(
            counts, log_size, side, changes, shape, rate, lambda u, *_: log_gamma(u, shapes, rates)
        )
        assert_summarises(
            results.iloc[gene], interval.iloc[gene], changes, posterior_on_grid(prior, changes, found)
        )


def test_the_poisson_integrals_match_their_closed_form(awkward):
    data = awkward.copy()
    data.X[:, 4] = np.random.default_rng(0).poisson(1e9 * SIZES * np.repeat([1, 1.0001], 5))
    with pytest.warns(cz.CountzooWarning, match="more than a Poisson likelihood allows"):
        fit = cz.fit(exact_model(likelihood="poisson", empirical_null=False), data)
    results, interval, prior = fit.results(), fit.results(min_fold_change=1.5), fit.estimates()["prior"]
    shapes, rates = prior["level_shape"].to_numpy(), prior["level_rate"].to_numpy()
    sizes, side = fit.estimates()["samples"]["size_factor"].to_numpy(), np.repeat([-0.5, 0.5], 5)
    for gene, counts in enumerate(data.X.T[:6]):
        changes = np.r_[
            0, results["unshrunk_log2_fc"][gene] * np.log(2) + 1e-5 * np.sinh(np.linspace(-15, 15, 9000))
        ]
        exposure, total = np.exp(np.outer(changes, side)) @ sizes, counts.sum()
        found = (
            (changes * (counts @ side))[:, None]
            + shapes * np.log(rates)
            + special.gammaln(shapes + total)
            - special.gammaln(shapes)
            - (shapes + total) * np.log(rates + exposure[:, None])
        )
        assert_summarises(
            results.iloc[gene], interval.iloc[gene], changes, posterior_on_grid(prior, changes, found)
        )


def test_em_climbs_and_recovers_the_prior(fit):
    estimates = fit.estimates()
    assert (np.diff(estimates["trace"]["log_likelihood"]) > -1e-9).all()
    share = estimates["fold_changes"]["share_below"]
    assert share[[-4.5, -1, 1, 4.5]].to_numpy() == pytest.approx([0, 0.25, 0.75, 1], abs=0.03)


def test_the_false_discovery_rate_holds(fit, simulation):
    scores = score(fit.results(), simulation.truth["log2_fc"])
    assert 0.03 < scores["fdp"] < 0.07
    assert scores["power"] > 0.95


def test_intervals_cover(fit, simulation):
    rows = fit.results().set_index("feature").query("status == 'ok'")
    truth = simulation.truth["log2_fc"][rows.index]
    assert ((rows["lower"] <= truth) & (truth <= rows["upper"]))[truth != 0].mean() > 0.93


def test_other_nulls_need_no_refit(fit):
    both, greater, less = (
        fit.results(alternative=side).dropna(subset="fdr") for side in ("two_sided", "greater", "less")
    )
    np.testing.assert_allclose(greater["prob_null"] + less["prob_null"] - 1, both["prob_null"], atol=1e-9)
    np.testing.assert_allclose(np.minimum(greater["prob_null"], less["prob_null"]), both["lfsr"])
    assert (greater.query("prob_null < 0.05")["log2_fc"] > 0).all()
    wide = fit.results(min_fold_change=6).dropna(subset="fdr")
    assert (wide["prob_null"] >= both["prob_null"]).all()
    assert (wide.query("prob_null < 0.05")["log2_fc"].abs() > np.log2(6)).all()


def test_the_reverse_contrast_is_the_mirror_image(fit):
    ahead, back = (
        fit.results(alternative="greater"),
        fit.results(["group", "control", "treated"], alternative="less"),
    )
    assert set(back["contrast"]) == {"control vs treated"}
    for one, other in {
        "log2_fc": "log2_fc",
        "lower": "upper",
        "unshrunk_log2_fc": "unshrunk_log2_fc",
    }.items():
        np.testing.assert_allclose(ahead[one], -back[other], atol=1e-9)
    np.testing.assert_allclose(ahead["prob_null"], back["prob_null"], atol=1e-12)


@pytest.mark.parametrize("error", [1.02, 0.9])
def test_an_error_in_the_size_factors_makes_no_discoveries(error):
    counts = np.random.default_rng(3).negative_binomial(400, 400 / (400 + 3000), (2000, 10))
    data = experiment(counts, np.repeat([1, error], 5))
    fit = cz.fit(cz.models.AMAP(contrast=CONTRAST, size_factors="size", abundance_classes=3), data)
    assert (fit.results()["fdr"] < 0.05).sum() <= 2
    assert fit.estimates()["unchanged"]["value"]["log2_size_error"] == pytest.approx(
        -np.log2(error), abs=0.004
    )
    assert any("error in the size factors" in warning for warning in fit.warnings) == (error == 0.9)


def test_changes_that_go_one_way_do_not_pull_the_spike():
    random = np.random.default_rng(5)
    estimate = np.r_[np.zeros(1000), random.gamma(4, 0.2, 1000)] + random.normal(-0.1, 0.2, 2000)
    spike = Spike(estimate, np.full(2000, 0.2), np.full(2000, 1e6))
    assert spike.centre(0.2) == pytest.approx(-0.1, abs=0.04)


@pytest.mark.parametrize(
    ("lowest", "size_factors", "warns"), [(0.5, "tmm", True), (0.5, "size", False), (-3, "tmm", False)]
)
def test_most_genes_changing_one_way_is_reported(lowest, size_factors, warns):
    random = np.random.default_rng(7)
    log2_fc = np.where(random.random(4000) < 0.8, random.uniform(lowest, 3, 4000), 0)
    mean = np.exp(random.normal(5, 1, (4000, 1))) * 2 ** np.outer(log2_fc, np.repeat([0, 1], 5))
    data = experiment(random.poisson(mean * random.gamma(30, 1 / 30, mean.shape)))
    fit = cz.fit(cz.models.AMAP(contrast=CONTRAST, size_factors=size_factors, abundance_classes=3), data)
    assert any("most genes change one way" in warning for warning in fit.warnings) == warns


def test_a_gene_far_above_the_rest_is_no_more_certain_for_it():
    random = np.random.default_rng(8)
    mean = np.exp(random.normal(4, 1, (2002, 1)))
    counts = random.poisson(mean * random.gamma(10, 1 / 10, (2002, 10)))
    # The levels' prior is fitted to every other gene in the order of abundance, which leaves out the second.
    counts[:2] = np.outer([1, 10**4], [900, 1400, 600, 1100, 1000, 2600, 1500, 2100, 1300, 2800])
    model = cz.models.AMAP(contrast=CONTRAST, size_factors="size", min_total=0, abundance_classes=3)
    usual, huge = cz.fit(model, experiment(counts)).results()["prob_null"][:2]
    assert huge > usual / 10


def test_an_em_that_is_cut_short_withholds_its_results(simulation):
    model = cz.models.AMAP(**simulation.options, abundance_classes=3, max_iterations=2)
    with pytest.warns(cz.CountzooWarning, match="still rising after 2 iterations"):
        results = cz.fit(model, simulation.data[:, :200]).results()
    assert set(results["status"]) == {"not_converged", "filtered"}


def test_a_class_of_changed_genes_leaves_the_others_null():
    changed = np.arange(1500) < 500
    estimates = np.random.default_rng(6).normal(4 * changed, 0.3)
    gathered = stats.norm.pdf(GRID, estimates[:, None], 0.3) * np.gradient(GRID)
    evidence = Evidence(stats.norm.pdf(0, estimates, 0.3), gathered, np.c_[changed, ~changed].astype(float))
    weights = fit_effects(evidence, estimates, np.full(1500, 0.3), Limits(0.4, 5e-3, 2000), None).weights
    assert weights[1, 0] / weights[1].sum() > 0.9


def test_a_factor_that_many_genes_share_makes_no_discoveries():
    random = np.random.default_rng(4)
    hidden = np.array([-1.4, 0.3, -0.9, 0.6, -1.6, 1.2, -0.4, 1.5, 0.1, 0.6])
    mean = 500 * np.exp(np.outer(random.normal(0, 0.15, 3000), hidden) + random.normal(0, 0.1, (3000, 10)))
    model = cz.models.AMAP(contrast=CONTRAST, abundance_classes=3)
    fit = cz.fit(model, experiment(random.poisson(mean)))
    assert fit.estimates()["unchanged"]["value"]["inflation"] > 1.5
    assert (fit.results()["fdr"] < 0.05).sum() <= 5


@pytest.mark.parametrize("backend", ["nuts", "svi"])
@pytest.mark.slow
def test_sampling_the_declaration_gives_the_integrals(backend, awkward):
    model, data = exact_model(components=1), awkward[:, 6:70]
    exact, sampled = cz.fit(model, data).results(), cz.fit(model, data, backend, num_samples=250).results()
    assert (sampled["status"] == "ok").mean() > 0.95
    slack = 1 if backend == "nuts" else 3
    assert (sampled["prob_null"] - exact["prob_null"]).abs().max() < 0.06 * slack
    assert ((sampled["log2_fc"] - exact["log2_fc"]) / exact["se"]).abs().max() < 0.25 * slack
    assert (sampled["se"] / exact["se"]).median() == pytest.approx(1, abs=0.03 * slack)


def test_draws_follow_the_results(fit):
    rows = fit.results().set_index("feature").query("0.2 < prob_null < 0.8").iloc[:4]
    draws = fit.to_arviz(rows.index).posterior.to_dataset().isel(chain=0)
    np.testing.assert_allclose((draws["log2_fc"] == 0).mean("draw"), rows["prob_null"], atol=0.06)
    np.testing.assert_allclose(draws["log2_fc"].mean("draw"), rows["log2_fc"], atol=0.15)
    assert (
        np.abs(np.log(draws["dispersion"]).mean("draw") - np.log(rows["dispersion"].to_numpy())).max() < 0.5
    )


def test_a_stored_fit_takes_a_new_null(fit, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        cz.load(tmp_path / "fit").results(min_fold_change=2), fit.results(min_fold_change=2)
    )


def test_a_third_group_is_left_out(model, simulation):
    sheet = pd.DataFrame({"group": [*simulation.data.obs["group"], "other", "other"]}, list("abcdefghijkl"))
    data = AnnData(simulation.data.X[[*range(10), 0, 1], :400], sheet, simulation.data.var[:400])
    fit = cz.fit(model, data)
    assert list(fit.estimates()["samples"].index) == list("abcdefghij")
    assert score(fit.results(), simulation.truth["log2_fc"])["power"] > 0.9
    with pytest.raises(cz.InputError, match="fit again"):
        fit.results(["group", "other", "control"])


@pytest.mark.parametrize(
    ("options", "samples", "message"),
    [
        ({"contrast": {"all_pairs": "group"}}, slice(None), "compares two groups"),
        ({"contrast": ["grop", "treated", "control"]}, slice(None), "Did you mean 'group'"),
        ({"contrast": ["group", "treated", "Control"]}, slice(None), "Did you mean 'control'"),
        ({"contrast": ["group", "treated", "treated"]}, slice(None), "with itself"),
        ({}, [0, 9], "Each group has one sample"),
        ({"likelihood": "poisson", "dispersion": 0.1}, slice(None), "has no dispersion"),
    ],
)
def test_what_cannot_be_fitted_is_explained(options, samples, message, simulation):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(cz.models.AMAP(**simulation.options | options), simulation.data[samples])


@pytest.mark.parametrize(
    ("column", "labels", "message"),
    [
        ("cell type", ["a", None, "b", "b"], "'cell type' has missing values for the samples 's1'"),
        ("cell type", ["a"] * 4, "All samples have the same 'cell type'"),
        ("1", ["a", "a", "c", "c"], "level of '1'"),
    ],
)
def test_bad_labels_are_reported_under_their_columns_name(column, labels, message):
    data = experiment(np.full((3, 4), 20))
    data.obs[column] = labels
    with pytest.raises(cz.InputError, match=message):
        cz.fit(cz.models.AMAP(contrast=[column, "b", "a"]), data)


@pytest.mark.slow
def test_a_group_of_one_borrows_the_others_dispersion(model, simulation):
    scores = score(cz.fit(model, simulation.data[:6]).results(), simulation.truth["log2_fc"])
    assert scores["fdp"] < 0.08
    assert scores["power"] > 0.6


def test_the_reference_simulation(shared, tmp_path):
    fit = cz.fit(cz.models.AMAP(contrast=CONTRAST), reference_simulation(shared)[0])
    finding, passed = JOB.check(Folders(shared, tmp_path), fit)
    assert passed, finding
