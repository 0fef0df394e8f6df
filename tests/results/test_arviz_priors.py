"""The groups of `to_arviz` that check a prior, the labels from plates, and a single feature's tree."""

import anndata
import arviz_plots
import arviz_stats
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy import stats

import countzoo as cz

COUNTS = np.array([[3, 40], [7, 55], [4, 61], [9, 38], [5, 47], [2, 52]])
SAMPLES = [f"s{number}" for number in range(6)]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(declaration, backend="laplace", **options):
    data = anndata.AnnData(COUNTS)
    data.obs_names, data.var_names = SAMPLES, ["low", "high"]
    return cz.fit(cz.models.Custom(declaration=declaration, effect="level"), data, backend, **options)


def normal_mean(counts):
    """Conjugate, so the normal approximation is the posterior."""
    level = numpyro.sample("level", dist.Normal(2, 1))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", dist.Normal(level, 3), obs=counts)


def noisy(counts):
    level, sd = numpyro.sample("level", dist.Normal(3, 1)), numpyro.sample("sd", dist.LogNormal(-1.5, 0.3))
    with numpyro.plate("donor", len(counts)):
        numpyro.sample("unused", dist.Normal())
    with numpyro.plate("library", len(counts)):
        z = numpyro.sample("z", dist.Normal(0, sd).expand([2]).to_event(1))
        rate = numpyro.deterministic("rate", jnp.exp(level + z.sum(axis=-1)))
        numpyro.deterministic("both", z)
        numpyro.deterministic("twice", 2 * level)
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


@pytest.fixture(scope="module")
def conjugate():
    return (
        fitted(normal_mean, num_samples=20_000)
        .to_arviz("low", log_likelihood=True, prior=True)
        .sel(feature="low")
    )


@pytest.fixture(scope="module")
def local():
    fit = fitted(noisy, "nuts", num_samples=100, num_chains=2)
    return fit, fit.to_arviz("low", log_likelihood=True, posterior_predictive=True, prior=True)


def test_the_log_prior_completes_numpyros_joint_density(local):
    _, tree = local
    draw = tree.isel(chain=0, draw=7, feature=0)
    with jax.enable_x64():
        sites = {name: draw.posterior[name].to_numpy().astype(float) for name in draw.log_prior}
        joint, trace = log_density(noisy, (COUNTS[:, 0],), {}, sites)
        expected = float(joint - trace["counts"]["fn"].log_prob(COUNTS[:, 0]).sum())
    assert set(sites) == {"level", "sd", "unused", "z"}
    assert float(draw.log_prior["sd"]) == pytest.approx(
        stats.lognorm.logpdf(sites["sd"], 0.3, 0, np.exp(-1.5))
    )
    prior = sum(float(term) for term in draw.log_prior.data_vars.values())
    assert prior == pytest.approx(expected)


@pytest.mark.long
def test_discrete_latents_are_summed_out_of_the_log_prior_and_drawn_for_its_counts():
    def mixture(counts):
        spread = numpyro.sample("spread", dist.LogNormal(-3, 0.1))
        wide = numpyro.sample("wide", dist.Bernoulli(0.3))
        level = numpyro.sample("level", dist.Normal(1 + 3 * wide, 0.5))
        with numpyro.plate("sample", len(counts)):
            numpyro.sample("counts", cz.NegativeBinomial(level, spread), obs=counts)

    tree = fitted(mixture).to_arviz("high", log_prior=True, prior_predictive=True).sel(feature="high")
    level = tree.posterior["level"].astype(float)
    exact = np.log(0.7 * stats.norm.pdf(level, 1, 0.5) + 0.3 * stats.norm.pdf(level, 4, 0.5))
    np.testing.assert_allclose(tree.log_prior["level"], exact)
    assert set(tree.log_prior) == {"level", "spread"}
    high = tree.prior_predictive["counts"].mean("sample_id") > np.exp(2.5)
    assert float(high.mean()) == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / 1000))


@pytest.mark.parametrize("group", ["prior", "likelihood"])
def test_psense_is_that_of_the_conjugate_posteriors(conjugate, group):
    def posterior(power):
        of_prior, of_data = (power, 6 / 9) if group == "prior" else (1, power * 6 / 9)
        precision = of_prior + of_data
        return stats.norm((2 * of_prior + COUNTS[:, 0].mean() * of_data) / precision, precision**-0.5)

    def distance(p, q):
        """The cumulative Jensen-Shannon distance, over the range of the draws."""
        divergence = (p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))).sum()
        return np.sqrt(divergence / (p + q).sum())

    draws = conjugate.posterior["level"]
    grid, base = np.linspace(float(draws.min()), float(draws.max()), 2000), posterior(1)
    slopes = [
        max(distance(base.cdf(grid), scaled.cdf(grid)), distance(base.sf(grid), scaled.sf(grid)))
        / abs(np.log2(power))
        for power in (0.99, 1.01)
        for scaled in [posterior(power)]
    ]
    found = arviz_stats.psense_summary(conjugate, round_to=6).loc["level", group]
    assert found == pytest.approx(np.mean(slopes), rel=0.05)


def test_prior_predictions_follow_the_prior_draw_by_draw(conjugate):
    new = conjugate.prior_predictive["counts"]
    assert stats.kstest(new.sel(sample_id="s2").to_numpy().ravel(), stats.norm(2, 10**0.5).cdf).pvalue > 1e-3
    assert float((new - conjugate.prior["level"]).std()) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(
    "flat",
    [
        pytest.param(dist.ImproperUniform(dist.constraints.real, (), ()), marks=pytest.mark.long),
        dist.Normal(0, 1e4),
    ],
)
def test_a_flat_intercept_is_taken_from_the_posterior_and_heavy_tails_are_named(flat):
    def gene(counts):
        baseline, level = numpyro.sample("baseline", flat), numpyro.sample("level", dist.Cauchy(0, 2))
        mean = jnp.exp(baseline + level * (jnp.arange(6) > 2))
        numpyro.sample("counts", dist.NegativeBinomial2(mean, 50), obs=counts)

    fit = fitted(gene)
    with pytest.warns(cz.CountzooWarning) as caught:
        new = fit.to_arviz("high", prior_predictive=True).prior_predictive["counts"].to_numpy()[0, :, 0]
    informed, warned = (str(each.message) for each in caught if each.category is cz.CountzooWarning)
    assert "takes 'baseline' from the posterior" in informed
    assert "too large to compute" in warned
    assert np.nanmean(new[:, :3]) == pytest.approx(COUNTS[:3, 1].mean(), rel=0.05)
    beyond = stats.cauchy(0, 2).sf(np.log(2.0**53 / 52))
    assert np.isnan(new[:, 3]).mean() == pytest.approx(beyond, abs=4 * np.sqrt(beyond / 1000))


def test_latents_in_the_plate_of_the_counts_carry_sample_ids(local, tmp_path):
    fit, tree = local
    own = {name: each.dims[3:] for name, each in tree.posterior.data_vars.items()}
    assert own == {
        **dict.fromkeys(["level", "sd", "twice"], ()),
        "rate": ("sample_id",),
        "z": ("sample_id", "z_dim_1"),
        "both": ("sample_id", "both_dim_1"),
        "unused": ("unused_dim_0",),
    }
    assert list(tree.posterior["sample_id"]) == list(tree.prior["sample_id"]) == SAMPLES
    fit.save(tmp_path / "fit")
    assert cz.load(tmp_path / "fit").to_arviz().posterior["z"].shape == (2, 100, 2, 6, 2)


@pytest.mark.parametrize(
    "select",
    [
        lambda tree: tree.sel(feature="low"),
        lambda tree: tree.posterior.isel(feature=0).to_dataset(),
        lambda tree: tree["posterior"].dataset.squeeze("feature"),
        lambda tree: tree.posterior["z"].sel(feature=["low"]),
        lambda tree: tree.posterior.rate.mean(["chain", "draw"]).sel(feature="low", sample_id="s1"),
        lambda tree: tree.sample_stats.to_dataset()["energy"].loc[{"feature": "low"}],
    ],
)
def test_a_single_feature_can_still_be_selected(local, select):
    fit, _ = local
    single = fit.to_arviz("low")
    assert single.posterior["level"].dims == ("chain", "draw", "feature")
    xr.testing.assert_identical(select(single), select(fit.to_arviz(["low"])))
    with pytest.raises(KeyError):
        single.sel(feature="high")


@pytest.mark.parametrize(
    "name",
    ["trace_dist", "dist", "forest", "rank", "pair", "prior_posterior", "psense_dist", "energy", "ppc_dist"],
)
def test_a_single_feature_works_in_arviz_plots(local, name):
    own = {"energy": {}, "ppc_dist": {"group": "prior_predictive", "kind": "ecdf", "num_samples": 5}}
    options = own.get(name, {"var_names": ["level", "sd"]})
    plot = getattr(arviz_plots, f"plot_{name}")(local[1], backend="matplotlib", **options)
    assert any(axes.has_data() for axes in plot.viz["figure"].item().axes)
    plt.close("all")
