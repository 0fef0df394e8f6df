"""`priors`, declarations and predictions of nb_glm and robust_glm."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from anndata import AnnData
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import countzoo as cz
from countzoo.models import NBGLM, RobustGLM
from countzoo.models.robust_glm.hidden_variation import STRETCH_DF
from countzoo.results.error_rates import benjamini_hochberg

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
GROUP = np.repeat(["a", "b"], 3)
OPTIONS = {"design": "~ group", "size_factors": "size", "min_total": 1}
EFFECT, NOISE = stats.t(3, 0, 0.4), stats.gamma(3, scale=1 / 30)
PRIORS = {
    NBGLM: {"effect": "StudentT(3, 0, 0.4)", "dispersion": "Gamma(3, 30)"},
    RobustGLM: {"effect": dist.StudentT(3, 0, 0.4), "variance": "Gamma(3, 30)"},
}
MARGIN = 1.5


@pytest.fixture(scope="module")
def data():
    """Gene 0 has so few reads that the log scale flattens, and gene 31 has none in one group."""
    random = np.random.default_rng(0)
    effect = np.where(np.arange(32) % 3 == 1, random.normal(0, 1.5, 32), 0)
    mean = np.exp(random.uniform(3, 6, (32, 1)) + np.outer(effect, GROUP == "b"))
    counts = random.poisson(mean * random.gamma(20, 1 / 20, mean.shape))
    counts[0], counts[31] = [0, 1, 1, 2, 3, 2], [0, 0, 0, 30, 40, 35]
    sheet = pd.DataFrame({"group": GROUP, "size": 1.0}, [f"s{number}" for number in range(6)])
    return AnnData(counts.T, obs=sheet, var=pd.DataFrame(index=[f"g{number}" for number in range(32)]))


@pytest.fixture(scope="module", params=list(PRIORS))
def model(request):
    return request.param(**OPTIONS, priors=PRIORS[request.param], min_fold_change=MARGIN)


@pytest.fixture(scope="module")
def sampled(model, data):
    return cz.fit(model, data, "nuts")


@pytest.fixture(scope="module")
def at_mode(model, data):
    return cz.fit(model, data)


def nb_likelihood(fit, row, log2_fc, dispersion):
    counts = fit._data.state.genes.counts[row]
    level = np.log(counts.mean()) + np.linspace(-3, 2, 51)[:, None, None]
    log_likelihood = sum(
        stats.nbinom.logpmf(
            count, 1 / dispersion, 1 / (1 + dispersion * np.exp(level) * 2 ** (side * log2_fc))
        )
        for count, side in zip(counts, (GROUP == "b") - 0.5, strict=True)
    )
    return np.exp(log_likelihood).sum(axis=0)


def robust_likelihood(fit, row, log2_fc, variance):
    """From the estimate and error of the fit without priors, which has a closed form."""
    state = fit._data.state
    plain = RobustGLM(**OPTIONS).summarise(state, cz.protocol.Posterior(np.ones(32, bool), {})).iloc[row]
    variances = state.genes.variances
    stretch = stats.invgamma(STRETCH_DF / 2, scale=STRETCH_DF / 2).ppf(np.arange(0.025, 1, 0.05))
    error = plain["se"] * np.sqrt(variance * stretch[:, None, None] / variances.posterior()[0][row])
    residuals = stats.gamma.pdf(variances.own[row], variances.df / 2, scale=2 * variance / variances.df)
    return stats.norm.pdf(plain["log2_fc"], log2_fc, error).sum(axis=0) * residuals


def quadrature(fit, row):
    log2_fc, noise = np.arange(-6, 6, 0.025)[:, None] + 0.0125, np.geomspace(2e-3, 1, 30)
    likelihood = nb_likelihood if isinstance(fit.model, NBGLM) else robust_likelihood
    mass = (likelihood(fit, row, log2_fc, noise) * EFFECT.pdf(log2_fc) * NOISE.pdf(noise) * noise).sum(axis=1)
    mass, log2_fc = mass / mass.sum(), log2_fc[:, 0]
    mean, negative = mass @ log2_fc, mass @ (log2_fc < 0)
    return {
        "log2_fc": mean,
        "se": np.sqrt(mass @ (log2_fc - mean) ** 2),
        "lfsr": min(negative, 1 - negative),
        "prob_exceeds": mass @ (np.abs(log2_fc) > np.log2(MARGIN)),
    }


def test_nuts_matches_quadrature(sampled):
    for row in range(6):
        exact, found = quadrature(sampled, row), sampled.results().iloc[row]
        error = 4 / np.sqrt(found["ess_bulk"])
        assert abs(found["log2_fc"] - exact["log2_fc"]) < error * exact["se"]
        assert found["se"] == pytest.approx(exact["se"], rel=1.5 * error)
        for chance in ("lfsr", "prob_exceeds"):
            assert abs(found[chance] - exact[chance]) < error / 2


def assert_agree(fit, exact):
    found, exact = fit.results(), exact.results()
    assert found["p_value"].isna().all()
    assert list(found.columns[:12]) == list(exact.columns[:12])
    assert (np.abs(found["log2_fc"] - exact["log2_fc"]) < 0.4 * exact["se"]).mean() > 0.9
    assert (found["se"] / exact["se"]).median() == pytest.approx(1, abs=0.2)


@pytest.mark.long
def test_laplace_approximates_the_same_posterior(at_mode, sampled):
    assert_agree(at_mode, sampled)
    assert at_mode.model.problem(at_mode._data.state).has_priors


@pytest.mark.long
def test_svi_and_stock_nuts_agree_too(sampled, data):
    assert_agree(cz.fit(sampled.model, data, "svi"), sampled)
    function, keywords = sampled.declaration("g0")
    mcmc = MCMC(NUTS(function), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), **keywords)
    draws, exact = np.asarray(mcmc.get_samples()["log2_fc"]), quadrature(sampled, 0)
    assert abs(draws.mean() - exact["log2_fc"]) < 0.15 * exact["se"]
    assert draws.std() == pytest.approx(exact["se"], rel=0.15)


@pytest.mark.long
def test_the_declaration_draws_its_fold_change_from_the_prior(at_mode, tmp_path):
    at_mode.save(tmp_path / "fit.countzoo")
    stored = cz.load(tmp_path / "fit.countzoo")
    function, keywords = stored.declaration("g0")
    keywords |= dict.fromkeys(keywords.keys() & {"counts", "log_counts"})
    draws = Predictive(function, num_samples=2000)(jax.random.key(0), **keywords)
    assert stats.kstest(draws["log2_fc"], EFFECT.cdf).pvalue > 1e-3
    assert "StudentT" in stored.model.priors_in_force(stored._data.state, bayesian=False)["effects"]


@pytest.mark.long
def test_a_prior_alone_makes_no_call(model, data):
    leaning = type(model)(**OPTIONS, priors={"effect": "Normal(2, 0.1)"})
    with pytest.warns(cz.CountzooWarning, match="peak at zero"):
        found = cz.fit(leaning, data).results().query("status == 'ok'")
    assert (found["lfsr"] < 1e-6).all()
    plain = cz.fit(type(model)(**OPTIONS), data).results().loc[found.index]
    assert not (found["fdr"] <= 0.05)[plain["p_value"] > 0.05].any()
    assert (found["fdr"] <= 0.05).any()


def test_predictions_follow_the_groups_means(model, data):
    plain = cz.fit(type(model)(**OPTIONS), data)
    found = plain.predict(pd.DataFrame({"group": ["a", "b"]}), list(data.var_names[1:31]))
    counts = data.X.T[1:31].reshape(60, 3)
    assert np.median(found["expected"] / counts.mean(axis=1)) == pytest.approx(1, abs=0.05)
    assert np.abs(np.log(found["expected"] / counts.mean(axis=1))).max() < 0.25
    lower, upper = found[["predicted_lower", "predicted_upper"]].to_numpy().T
    assert ((lower <= counts.T) & (upper >= counts.T)).mean() > 0.95
    assert np.median(upper / lower) < 4


@pytest.mark.long
def test_nb_glm_withholds_what_a_flat_prior_leaves_unbounded(data):
    statuses = cz.fit(NBGLM(**OPTIONS, priors={"effect": "flat"}), data).results()["status"]
    assert list(statuses[30:]) == ["ok", "unbounded"]
    with pytest.raises(cz.InputError, match="has no prior"):
        cz.fit(NBGLM(**OPTIONS, dispersion=0.1, priors={"dispersion": "flat"}), data)


@pytest.mark.long
def test_with_one_posterior_nb_glm_prepares_alike_for_all_backends_and_asks_the_counts_too(data):
    model = NBGLM(**OPTIONS).with_one_posterior()
    fit, default = cz.fit(model, data), NBGLM(**OPTIONS).prepare(data, bayesian=True)
    np.testing.assert_allclose(fit._data.state.effect_prior.weights, default.effect_prior.weights)
    np.testing.assert_allclose(fit._data.state.dispersion_median, default.dispersion_median)
    found, p_values = fit.results(), cz.fit(NBGLM(**OPTIONS), data).results()["p_value"].to_numpy()
    usable = found["status"] == "ok"
    assert found["prob_null"][usable].between(0, 1).all()
    assert (found["fdr"] >= benjamini_hochberg(p_values) - 1e-6)[usable].all()


@pytest.mark.long
def test_robust_glm_learns_a_prior_that_shrinks_and_keeps_to_its_contrast(data):
    fit, plain = (cz.fit(RobustGLM(**OPTIONS, priors=each), data) for each in ({"effect": "learnt"}, {}))
    ratios = (fit.results()["log2_fc"] / plain.results()["log2_fc"])[:31]
    assert ratios[2::3].median() < 0.5
    assert ratios[plain.results()["log2_fc"][:31].abs() > 2].between(0.9, 1).all()
    with pytest.raises(cz.InputError, match="own contrast"):
        fit.results(("group", "a", "b"))


class Mine(dist.Normal):
    pass


@pytest.mark.long
def test_a_users_own_distribution_fits_and_its_stored_results_open(data, tmp_path):
    fit = cz.fit(NBGLM(**OPTIONS, priors={"effect": Mine(0, 0.01)}), data)
    assert fit.results()["se"].max() < 0.0101
    fit.save(tmp_path / "fit.countzoo")
    stored = cz.load(tmp_path / "fit.countzoo")
    pd.testing.assert_frame_equal(stored.results(min_fold_change=2), fit.results(min_fold_change=2))
    with pytest.raises(cz.InputError, match="density of the prior Mine"):
        stored.to_arviz("g1")
