"""Shared parameters against quadrature, where the evidence has a closed form, and against stock NUTS."""

import inspect

import anndata
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import countzoo as cz
from countzoo.results.table import LOG2

HYPERPRIORS = {"tau": dist.HalfNormal(1), "centre": dist.Normal(0, 1)}


def means(counts, reading, error, tau, centre):
    effect = numpyro.sample("effect", dist.Normal(centre, tau))
    numpyro.sample("reading", dist.Normal(effect, error), obs=reading)


def spike_and_slab(counts, reading, error, tau, share):
    slab = numpyro.sample("slab", dist.Normal(0, tau))
    effect = numpyro.deterministic("effect", numpyro.sample("changed", dist.Bernoulli(share)) * slab)
    numpyro.sample("reading", dist.Normal(effect, error), obs=reading)


def readings(features, tau, share=1):
    random = np.random.default_rng(0)
    error = random.uniform(0.1, 0.4, features)
    effect = random.normal(0, tau, features) * (random.random(features) < share)
    return {"reading": random.normal(effect, error), "error": error}


def fitted(declaration, given, hyperpriors, **options):
    model = cz.models.Custom(
        declaration=declaration, effect="effect", per_feature=given, hyperpriors=hyperpriors
    )
    return cz.fit(model, anndata.AnnData(np.ones((2, len(given["error"])), int)), **options)


def grid(fit, name, lowest, highest):
    """Midpoints of cells that reach far beyond where the fit puts it."""
    mean, sd = fit.estimates()["hyperparameters"].loc[name, ["mean", "sd"]]
    edges = np.linspace(max(mean - 9 * sd, lowest), min(mean + 9 * sd, highest), 61)
    return (edges[1:] + edges[:-1]) / 2


def assert_hyperparameters(fit, weights, values):
    table = fit.estimates()["hyperparameters"]
    for name, value in values.items():
        mean = (weights * value).sum()
        sd = np.sqrt((weights * (value - mean) ** 2).sum())
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.1)


def exact_means(fit, reading, error):
    tau, centre = grid(fit, "tau", 0, np.inf)[:, None, None], grid(fit, "centre", -9, 9)[:, None]
    terms = stats.norm.logpdf(reading, centre, np.hypot(tau, error)).sum(axis=-1, keepdims=True)
    weights, own = softmax(terms - tau**2 / 2 - centre**2 / 2), tau**2 / (tau**2 + error**2)
    given = centre + own * (reading - centre)
    mean = (weights * given).sum(axis=(0, 1))
    sd = np.sqrt((weights * (own * error**2 + (given - mean) ** 2)).sum(axis=(0, 1)))
    return weights, {"tau": tau, "centre": centre}, mean, sd


@pytest.fixture(scope="module")
def thirty():
    return fitted(means, readings(30, 0.6), HYPERPRIORS)


@pytest.mark.parametrize(("features", "tau"), [(30, 0.6), (30, 0), (6, 0.6), (1500, 0.3), (1500, 0)])
def test_the_posterior_and_what_reaches_the_features_are_exact(features, tau):
    given = readings(features, tau)
    fit = fitted(means, given, HYPERPRIORS)
    weights, values, mean, sd = exact_means(fit, **given)
    assert_hyperparameters(fit, weights, values)
    # Without any effects, most of an sd is the hyperparameters' own uncertainty.
    table = fit.results()
    assert (np.abs(table["log2_fc"] * LOG2 - mean) < 0.2 * sd).all()
    np.testing.assert_allclose(table["se"] * LOG2, sd, rtol=0.15)


@pytest.mark.parametrize(
    ("features", "share"),
    [(30, 0.3), pytest.param(400, 0.2, marks=pytest.mark.long), pytest.param(30, 0, marks=pytest.mark.slow)],
)
def test_a_learnt_share_gives_each_feature_its_probability_of_no_effect(features, share):
    given = readings(features, 1.5, share)
    fit = fitted(spike_and_slab, given, {"tau": dist.HalfNormal(1), "share": "Beta(1, 1)"})
    tau, share = grid(fit, "tau", 0, np.inf)[:, None, None], grid(fit, "share", 0, 1)[:, None]
    null = (1 - share) * stats.norm.pdf(given["reading"], 0, given["error"])
    either = null + share * stats.norm.pdf(given["reading"], 0, np.hypot(tau, given["error"]))
    weights = softmax(np.log(either).sum(axis=-1, keepdims=True) - tau**2 / 2)
    assert_hyperparameters(fit, weights, {"tau": tau, "share": share})
    np.testing.assert_allclose(
        fit.results()["prob_null"], (weights * null / either).sum(axis=(0, 1)), atol=0.06
    )


@pytest.mark.slow
def test_shares_of_classes_have_a_dirichlet_posterior():
    def classes(counts, reading, error, shares):
        kind = numpyro.sample("kind", dist.Categorical(shares))
        effect = numpyro.sample("effect", dist.Normal(10.0 * kind, 0.5))
        numpyro.sample("reading", dist.Normal(effect, error), obs=reading)

    sizes = np.array([20, 7, 3])
    given = {"reading": np.repeat([0.0, 10, 20], sizes), "error": np.full(30, 0.3)}
    table = fitted(classes, given, {"shares": dist.Dirichlet(jnp.ones(3))}).estimates()["hyperparameters"]
    exact = stats.dirichlet(sizes + 1)
    assert table.index.tolist() == ["shares[0]", "shares[1]", "shares[2]"]
    np.testing.assert_allclose(table[["mean", "sd"]].T, [exact.mean(), np.sqrt(exact.var())], rtol=0.03)


@pytest.mark.slow
def test_a_latent_for_each_sample_is_integrated_out():
    def gamma_poisson(counts, size):
        level = numpyro.sample("level", dist.Normal(3, 1))
        with numpyro.plate("sample", len(counts)):
            noise = numpyro.sample("noise", dist.Gamma(size, size))
            numpyro.sample("counts", dist.Poisson(jnp.exp(level) * noise), obs=counts)

    random = np.random.default_rng(0)
    counts = random.poisson(np.exp(random.normal(3, 1, 20)) * random.gamma(5, 1 / 5, (8, 20)))
    model = cz.models.Custom(declaration=gamma_poisson, effect="level", hyperpriors={"size": "Gamma(2, 0.2)"})
    fit = cz.fit(model, anndata.AnnData(counts))
    size, level = grid(fit, "size", 0, np.inf), np.linspace(-1, 7, 300)
    r, mean, y = size[:, None, None, None], np.exp(level)[:, None, None], counts
    terms = gammaln(y + r) - gammaln(r) + r * np.log(r / (r + mean)) + y * np.log(mean / (r + mean))
    evidence = logsumexp(terms.sum(axis=2) - (level[:, None] - 3) ** 2 / 2, axis=1).sum(axis=1)
    assert_hyperparameters(fit, softmax(evidence + stats.gamma.logpdf(size, 2, scale=5)), {"size": size})


def test_a_stored_fit_keeps_them_and_declares_a_feature_with_their_uncertainty(thirty, tmp_path):
    thirty.save(tmp_path / "fit")
    loaded = cz.load(tmp_path / "fit", declaration=means)
    pd.testing.assert_frame_equal(
        loaded.estimates()["hyperparameters"], thirty.estimates()["hyperparameters"]
    )
    pd.testing.assert_frame_equal(loaded.results(effect="effect"), thirty.results())
    function, keywords = loaded.declaration("3")
    assert inspect.getsource(function) == inspect.getsource(means)
    trace = log_density(function, (), keywords, {"effect": 0.2, "shared_noise": np.zeros(2)})[1]
    assert trace["log2_fc"]["value"] == pytest.approx(0.2 / LOG2)
    tau = thirty.estimates()["hyperparameters"].loc["tau"]
    assert tau["lower"] < trace["tau"]["value"] < tau["upper"]


def test_the_report_states_them(thirty, tmp_path):
    thirty.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"tau was {thirty.estimates()['hyperparameters'].loc['tau', 'mean']:.3g}" in page
    assert "HalfNormal" in page


def test_a_hyperprior_of_a_vector_keeps_its_numbers():
    model = cz.models.Custom(effect="x", hyperpriors={"shares": dist.Dirichlet(jnp.array([9.0, 1, 1]))})
    assert "[9, 1, 1]" in model.hyperpriors["shares"]


@pytest.mark.slow
def test_a_wide_posterior_raises_no_false_alarm_under_nuts():
    fit = fitted(means, readings(30, 0), HYPERPRIORS, backend="nuts")
    assert fit.diagnose().verdict == "good"
    np.testing.assert_allclose(fit.results()["se"] * LOG2, exact_means(fit, **readings(30, 0))[3], rtol=0.15)


def test_chunks_and_workers_change_nothing(thirty):
    other = fitted(means, readings(30, 0.6), HYPERPRIORS, chunk_size=7, workers=1)
    pd.testing.assert_frame_equal(other.results(), thirty.results(), check_exact=True)


@pytest.mark.parametrize(
    ("hyperpriors", "message"),
    [
        ({"tau": 0.5, "centre": "Normal(0, 1)"}, "hyperprior of 'tau' cannot be 0.5"),
        ({"tau": "__import__('os')", "centre": "Normal(0, 1)"}, "hyperprior of 'tau'"),
        ({"tau": dist.Poisson(1), "centre": "Normal(0, 1)"}, "'tau' is a Poisson"),
        ({"tau": "Uniform(2, 1)", "centre": "Normal(0, 1)"}, "'tau' has a lower limit"),
        ({"tau": "HalfNormal(1)"}, "missing a required argument: 'centre'"),
        (HYPERPRIORS | {"other": "Normal(0, 1)"}, "unexpected keyword argument 'other'"),
        (HYPERPRIORS | {"error": "HalfNormal(1)"}, "'error' has a hyperprior and is also given"),
    ],
)
def test_bad_hyperpriors_are_named(hyperpriors, message):
    with pytest.raises(cz.InputError, match=message):
        fitted(means, readings(5, 1), hyperpriors)


def test_a_hyperparameter_that_nothing_bounds_is_refused():
    def idle(counts, reading, error, unused):
        means(counts, reading, error, 1, 0)

    with pytest.raises(cz.InputError, match="'unused' could not be learnt"):
        fitted(idle, readings(5, 1), {"unused": dist.ImproperUniform(dist.constraints.real, (), ())})


@pytest.mark.slow
def test_thirty_genes_agree_with_stock_nuts_on_the_joint_model(float64):
    data = cz.models.NBGLM.simulate(seed=0, features=30).data
    treated = (data.obs["condition"] == "treated").to_numpy(float)
    hyperpriors = {"tau": dist.HalfNormal(1), "level": dist.Normal(-3, 2)}

    def gene(counts, treated, tau, level):
        baseline = numpyro.sample("baseline", dist.Normal(4, 3))
        log_fc = numpyro.sample("log_fc", dist.Normal(0, tau))
        dispersion = numpyro.sample("dispersion", dist.LogNormal(level, 1))
        with numpyro.plate("sample", len(counts)):
            numpyro.sample("counts", cz.NegativeBinomial(baseline + log_fc * treated, dispersion), obs=counts)

    def joint():
        shared = {name: numpyro.sample(name, prior) for name, prior in hyperpriors.items()}
        with numpyro.plate("gene", data.n_vars):
            gene(np.asarray(data.X), treated[:, None], **shared)

    stock = MCMC(NUTS(joint), num_warmup=500, num_samples=4000, progress_bar=False)
    stock.run(jax.random.key(0))
    draws = {name: np.asarray(values) for name, values in stock.get_samples().items()}
    model = cz.models.Custom(
        declaration=gene, effect="log_fc", shared={"treated": treated}, hyperpriors=hyperpriors
    )
    fit = cz.fit(model, data, "nuts")
    assert_hyperparameters(fit, 1 / 4000, {name: draws[name] for name in hyperpriors})
    table, sd = fit.results(), draws["log_fc"].std(axis=0)
    assert (np.abs(table["log2_fc"] * LOG2 - draws["log_fc"].mean(axis=0)) < 0.2 * sd).all()
    np.testing.assert_allclose(table["se"] * LOG2, sd, rtol=0.15)
