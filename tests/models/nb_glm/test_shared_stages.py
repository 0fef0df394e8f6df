"""The hand-written GLM, dispersions, outlier weights and hidden factors."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, stats

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from countzoo.models import NBGLM
from countzoo.models.nb_glm.declaration import gene
from countzoo.models.nb_glm.outliers import cooks_distances
from countzoo.models.rnaseq.dispersion import (
    AdjustedLikelihood,
    Profile,
    estimate_dispersions,
    neighbour_means,
)
from countzoo.models.rnaseq.glm import Genes, fit_glm

GROUP = np.repeat(["a", "b"], 5)
DESIGN = np.column_stack([np.ones(10), GROUP == "b"])


def draw_counts(random, mean, dispersion):
    return random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape)).astype(float)


def profile_of(counts):
    return Profile(Genes(counts, np.zeros(10), np.ones(10), DESIGN), counts.mean(axis=1))


def test_the_hand_written_fit_maximises_the_declared_density():
    random = np.random.default_rng(0)
    counts, log_size, weights = draw_counts(random, np.full(10, 30), 0.3), *random.uniform(0.1, 1, (2, 10))
    genes = Genes(counts[None], log_size, weights, DESIGN)
    fit = fit_glm(genes, 0.2)

    def declared(coef):
        return log_density(gene, (counts, log_size, weights, 0.2, DESIGN), {}, {"coef": coef})[0]

    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(declared))(fit.coef[0])
    np.testing.assert_allclose(gradient, 0, atol=1e-9)
    mu = np.exp(log_size + DESIGN @ fit.coef[0])
    information = DESIGN.T * weights * mu / (1 + 0.2 * mu) @ DESIGN
    likelihood = float(value) - stats.norm.logpdf(fit.coef[0], 0, 1e4).sum()
    assert AdjustedLikelihood(genes)(fit.cox_reid, 0.2)[0] == pytest.approx(
        likelihood - np.linalg.slogdet(information)[1] / 2
    )


def test_neighbours_are_a_window_of_one_and_a_half_percent_each_side():
    abundance = np.random.default_rng(0).permutation(30_000).astype(float)
    means = neighbour_means(abundance**2, abundance)
    assert means[abundance == 5000] == pytest.approx(np.mean(np.arange(4550, 5451) ** 2))
    assert means[abundance == 0] == pytest.approx(np.mean(np.arange(451) ** 2))


def test_the_spline_finds_the_maximum_of_the_weighted_likelihood():
    random = np.random.default_rng(1)
    counts = draw_counts(random, np.full((30, 10), 200), random.lognormal(-2.5, 1, (30, 1)))
    shared = estimate_dispersions(profile_of(counts), prior_df=20).shrunk
    mean = np.repeat(counts.reshape(30, 2, 5).mean(axis=2), 5, axis=1)

    def weighted(log_dispersion, row):
        dispersion = np.exp(log_dispersion)
        adjusted = stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean)).sum(axis=1)
        adjusted -= np.log(mean / (1 + dispersion * mean))[:, [0, 5]].sum(axis=1) / 2
        return -adjusted[row] - 20 / 8 * adjusted.mean()

    direct = [optimize.minimize_scalar(weighted, (-4, -2), args=(row,)).x for row in range(30)]
    np.testing.assert_allclose(np.log(shared), direct, atol=0.01)


@pytest.mark.parametrize("dispersion", [1e-5, 0.05, 12.0])
def test_the_grid_does_not_bind(dispersion):
    counts = draw_counts(np.random.default_rng(2), np.full((1000, 10), 1e7), np.full((1000, 1), dispersion))
    profile = Profile(Genes(counts, np.zeros(10), np.ones(10), DESIGN), np.zeros(1000))
    # The adjustment is to first order, which leaves a bias at the largest dispersion.
    assert np.median(estimate_dispersions(profile, None).shrunk) == pytest.approx(dispersion, rel=0.15)


@pytest.mark.parametrize("prior_df", [4, 12])
def test_the_weight_is_recovered(prior_df):
    random = np.random.default_rng(3)
    dispersion = 0.02 * prior_df / random.chisquare(prior_df, (6000, 1))
    counts = draw_counts(random, np.exp(random.uniform(8, 11, (6000, 1))) * np.ones(10), dispersion)
    assert estimate_dispersions(profile_of(counts), None).prior_df == pytest.approx(prior_df, rel=0.2)


def test_cooks_distance_has_its_textbook_form_and_survives_downweighting():
    counts = np.array([[100, 110, 90, 105, 160, 50, 60, 55, 45, 52.0]])
    genes, dispersion = Genes(counts, np.zeros(10), np.ones(10), DESIGN), np.array([0.01])
    mean = np.repeat(counts.reshape(2, 5).mean(axis=1), 5)
    textbook = (counts - mean) ** 2 / (mean + 0.01 * mean**2) * 0.2 / (2 * 0.8**2)
    np.testing.assert_allclose(cooks_distances(genes, fit_glm(genes, dispersion), dispersion), textbook, 1e-4)
    ignored = replace(genes, weights=np.where(counts == 160, 1e-6, 1))
    assert cooks_distances(ignored, fit_glm(ignored, dispersion), dispersion)[0, 4] >= textbook[0, 4]


def test_outliers_are_downweighted_within_the_budget(as_data):
    random = np.random.default_rng(4)
    counts = draw_counts(
        random, np.exp(random.uniform(5, 8, (1000, 1))) * np.ones(10), np.full((1000, 1), 0.02)
    )
    counts[:50, 2] *= 8
    counts[0, 7] *= 8
    fit = cz.fit(NBGLM(design="~ group", outliers="downweight"), as_data(counts, group=GROUP))
    weights = fit.estimates()["weights"]
    assert weights["s2"][1:50].max() < 0.05
    assert weights[50:].mean(axis=None) > 0.99
    assert (1 - weights).sum(axis=1).max() <= 1 + 1e-9
    assert fit.results()["log2_fc"][1:50].abs().max() < 0.5


def test_two_replicates_cannot_show_an_outlier(three_groups):
    with pytest.warns(cz.CountzooWarning, match="Nothing was downweighted"):
        fit = cz.fit(NBGLM(design="~ group", outliers="downweight"), three_groups[[0, 1, 3, 4]])
    assert (fit.estimates()["weights"] == 1).all(axis=None)


def test_a_hidden_factor_is_recovered_with_its_part_along_the_design(as_data):
    random = np.random.default_rng(5)
    hidden = random.normal(size=10) + 1.5 * (GROUP == "b")
    effect = np.where(np.arange(3000) < 300, random.choice([-1, 1], 3000), 0)
    log_mean = random.uniform(4, 8, (3000, 1)) + np.outer(effect, GROUP == "b")
    log_mean += np.outer(random.normal(0, 0.25, 3000), hidden)
    data = as_data(draw_counts(random, np.exp(log_mean), np.full((3000, 1), 0.02)), group=GROUP)

    fit = cz.fit(NBGLM(design="~ group", unwanted_factors=1), data)
    assert abs(np.corrcoef(fit.estimates()["samples"]["unwanted_1"], hidden)[0, 1]) > 0.99
    called = fit.results()["fdr"] < 0.05
    assert called[:300].mean() > 0.95
    assert not any("absorbed" in message for message in fit.warnings)
    assert called[300:].sum() / called.sum() < 0.1
    unadjusted = cz.fit(NBGLM(design="~ group"), data).results()
    assert unadjusted["log2_fc"][300:].std() > 2 * fit.results()["log2_fc"][300:].std()


def test_the_empirical_null_absorbs_variation_that_the_replicates_hide(as_data):
    random = np.random.default_rng(6)
    log_mean = 8 + np.outer(random.normal(0, 0.15, 3000), GROUP == "b")
    data = as_data(draw_counts(random, np.exp(log_mean), np.full((3000, 1), 0.02)), group=GROUP)
    with pytest.warns(cz.CountzooWarning, match="widened"):
        rows = cz.fit(NBGLM(design="~ group", empirical_null=True), data).results()
    sampling_variance = 2 * (0.02 + np.exp(-8)) / 5
    assert rows["inflation"][0] == pytest.approx(1 + 0.15**2 / sampling_variance, rel=0.15)
    assert 0.03 < (rows["p_value"] < 0.05).mean() < 0.07


def test_a_factor_that_is_the_response_itself_is_warned_of(as_data):
    random = np.random.default_rng(7)
    effect = np.where(np.arange(2000) < 700, random.normal(0, 1, 2000), 0)
    response = (GROUP == "b") * random.normal(1, 0.3, 10)
    log_mean = random.uniform(4, 8, (2000, 1)) + np.outer(effect, response)
    data = as_data(draw_counts(random, np.exp(log_mean), np.full((2000, 1), 0.02)), group=GROUP)
    with pytest.warns(cz.CountzooWarning, match="may have absorbed"):
        cz.fit(NBGLM(design="~ group", unwanted_factors=1), data)


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
def test_factors_that_cost_most_of_the_power_on_real_counts_are_warned_of(shared):
    warned = []
    for seed in range(4):
        each = bulk_rounds.split(shared / "data", "pickrell", 5, seed, changed=0.3, unequal=True)
        fits = [cz.fit(NBGLM(design="~ group", unwanted_factors=number), each.data) for number in (0, 2)]
        plain, adjusted = ((fit.results()["fdr"][each.truth != 0] <= 0.05).sum() for fit in fits)
        if adjusted < plain / 3:
            warned.append(any("absorbed" in message for message in fits[1].warnings))
    assert warned
    assert all(warned)


@pytest.mark.parametrize("place", [0, 4])
def test_the_most_extreme_count_is_downweighted_wherever_it_stands(as_data, place):
    counts = np.random.default_rng(8).poisson(1e4, (100, 10))
    counts[0, place] = 1e7
    model = NBGLM(design="~ group", likelihood="poisson", outliers="downweight", size_factors="size")
    fit = cz.fit(model, as_data(counts, group=GROUP, size=np.ones(10)))
    assert fit.estimates()["weights"].loc["g0"].argmin() == place


def test_downweighting_leaves_the_weight_of_the_neighbours_alone(three_groups):
    kept, trimmed = (
        cz.fit(NBGLM(design="~ group", outliers=outliers), three_groups).estimates()["dispersions"]
        for outliers in ("keep", "downweight")
    )
    assert trimmed["prior_df"].iloc[0] == kept["prior_df"].iloc[0]
    assert (trimmed["shrunk"] != kept["shrunk"]).any()


def test_the_scale_of_a_genes_size_factors_changes_nothing(three_groups):
    random = np.random.default_rng(9)
    table = pd.DataFrame(random.lognormal(0, 0.1, (2000, 9)), three_groups.var_names, three_groups.obs_names)
    plain, scaled = (
        cz.fit(NBGLM(design="~ group", size_factors=factors), three_groups).results()
        for factors in (table, table * random.lognormal(0, 1, (2000, 1)))
    )
    pd.testing.assert_frame_equal(plain.drop(columns="iterations"), scaled.drop(columns="iterations"))


def test_factors_that_leave_out_the_depth_are_warned_of(as_data):
    depth = np.where(GROUP == "b", 2.0, 1.0)
    counts = np.random.default_rng(10).poisson(100 * depth, (100, 10))
    data = as_data(counts, group=GROUP, norm_factors=np.linspace(0.97, 1.03, 10))
    with pytest.warns(cz.CountzooWarning, match="multiply edgeR's norm.factors"):
        cz.fit(NBGLM(design="~ group", size_factors="norm_factors"), data)


def test_the_profile_is_the_adjusted_likelihood_of_tight_fits_at_each_dispersion():
    random = np.random.default_rng(12)
    counts = draw_counts(
        random, np.exp(random.uniform(-1, 8, (300, 1))) * np.ones(10), np.full((300, 1), 0.3)
    )
    profile = profile_of(counts[counts[:, :5].any(axis=1) & counts[:, 5:].any(axis=1)])
    profile.maximum(own_weight=1, neighbour_weight=0)
    for column, dispersion in zip(profile.own.T, np.exp(profile.log_grid), strict=True):
        tight = AdjustedLikelihood(profile.genes)(fit_glm(profile.genes, dispersion).cox_reid, dispersion)
        np.testing.assert_allclose(column, tight, atol=1e-3, rtol=0)
