"""A user's function with a design, contrasts and size factors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import Predictive
from scipy import stats

import countzoo as cz
from countzoo.models.custom.arguments import gather_arguments
from countzoo.protocol import Posterior

DATA = cz.models.NBGLM.simulate(seed=0, features=60, samples=12).data
DATA.obs["group"] = list("abc") * 4
DATA.X[:, 0] = 0
DESIGN = "~ group + condition"


def log_mean(design, log_size):
    return log_size + design @ numpyro.sample("beta", dist.Normal(0, 1e4).expand(design.shape[1:]).to_event())


def flat(counts, design, log_size):
    """<b>Not markup</b>."""
    mean = log_mean(design, log_size)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", cz.NegativeBinomial(mean, 0.1), obs=counts)


def zero_inflated(counts, design, offset, dispersion_trend):
    coef = numpyro.sample("coef", dist.Normal(0, 5).expand(design.shape[1:]).to_event())
    dispersion = numpyro.sample("dispersion", dist.LogNormal(jnp.log(dispersion_trend), 0.5))
    gate = numpyro.sample("gate", dist.Beta(1, 9))
    reads = cz.NegativeBinomial(offset + design @ coef, dispersion)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", dist.ZeroInflatedDistribution(reads, gate=gate), obs=counts)


@pytest.fixture(scope="module")
def fit():
    return cz.fit(cz.models.Custom(declaration=flat, design=DESIGN), DATA)


@pytest.fixture(scope="module")
def glm():
    return cz.fit(cz.models.NBGLM(design=DESIGN, dispersion=0.1, test="wald"), DATA)


@pytest.mark.parametrize("contrast", [None, {"all_pairs": "group"}, {"across": "group"}])
def test_with_flat_priors_it_is_the_glm_and_its_wald_test(fit, glm, contrast):
    ours, theirs = fit.results(contrast), glm.results(contrast)
    assert ours["status"][0] == "filtered"
    assert ours["p_value"].isna().all()
    pd.testing.assert_frame_equal(ours[["contrast", "direction"]], theirs[["contrast", "direction"]])
    columns = ["log2_fc", "se", "fdr", "log2_cpm"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-4, atol=1e-6)
    if ours["log2_fc"].notna().any():
        np.testing.assert_allclose(ours["lfsr"], theirs["p_value"] / 2, rtol=1e-3)


@pytest.mark.parametrize("in_logs", [False, True])
def test_tails_allow_for_an_estimated_spread_as_the_t_test_does(in_logs):
    def normal(counts, design, log_size):
        coef = numpyro.sample("coef", dist.Normal(0, 1e4).expand([2]).to_event())
        if in_logs:
            variance = jnp.exp(numpyro.sample("log_variance", dist.Normal(0, 1e3)))
        else:
            variance = numpyro.sample("variance", dist.LogNormal(0, 1e3))
        logs = dist.Normal(log_size + design @ coef, jnp.sqrt(variance))
        numpyro.sample("logs", logs, obs=jnp.log1p(counts))

    data = DATA[:, 1:].copy()
    data.obs["size"] = 1.0
    model = cz.models.Custom(declaration=normal, design="~ condition", size_factors="size", min_total=0)
    logs, treated = np.log1p(data.X), data.obs["condition"] == "treated"
    exact = stats.ttest_ind(logs[treated], logs[~treated]).pvalue / 2
    np.testing.assert_allclose(cz.fit(model, data).results()["lfsr"], exact, rtol=1e-3)


def test_the_function_gets_the_users_coding_and_only_what_it_asks_for(fit):
    _, keywords = fit.declaration(DATA.var_names[1])
    assert set(keywords) == {"counts", "design", "log_size"}
    sheet = DATA.obs
    columns = [np.ones(12), sheet["group"] == "b", sheet["group"] == "c", sheet["condition"] == "treated"]
    np.testing.assert_array_equal(keywords["design"], np.column_stack(columns))
    assert abs(np.mean(keywords["log_size"])) < 1e-6


def test_keywords_get_everything_and_the_users_own_arrays_win(fit):
    model = cz.models.Custom(declaration=lambda **_: None, design=DESIGN, shared={"offset": np.ones(12)})
    _, units, shared, _ = gather_arguments(model, DATA, fit._data.state.design)
    assert {*units, *shared} == {"counts", "design", "log_size", "offset", "dispersion_trend"}
    assert (shared["offset"] == 1).all()
    trend = cz.models.NBGLM(design=DESIGN).prepare(DATA, bayesian=False).dispersions.trend
    np.testing.assert_allclose(units["dispersion_trend"], trend)


def test_size_factors_work_alone():
    sizes = pd.Series(np.geomspace(1, 4, 12), DATA.obs_names)
    model = cz.models.Custom(declaration=lambda counts, offset: None, effect="x", size_factors=sizes)
    offset = gather_arguments(model, DATA, None).shared["offset"]
    np.testing.assert_allclose(offset, np.log(sizes / 2), atol=1e-12)


def test_stock_numpyro_draws_counts_and_the_fold_change(fit):
    function, keywords = fit.declaration(DATA.var_names[1])
    beta = jnp.tile(jnp.array([5.0, 0, 0, np.log(4)]), (2000, 1))
    drawn = Predictive(function, {"beta": beta})(jax.random.key(0), **keywords | {"counts": None})
    np.testing.assert_allclose(drawn["log2_fc"], 2, rtol=1e-5)
    mean = np.exp(keywords["log_size"] + keywords["design"] @ beta[0])
    np.testing.assert_allclose(drawn["counts"].mean(axis=0), mean, rtol=0.04)


def test_it_predicts_other_samples(fit):
    sheet, gene = pd.DataFrame({"group": "b", "condition": ["control", "treated"]}), DATA.var_names[1]
    beta = fit._data.posterior.mode.values["beta"][0]
    expected = np.exp([beta[0] + beta[1], beta[0] + beta[1] + beta[3]])
    np.testing.assert_allclose(fit.predict(sheet, gene)["expected"], expected, rtol=0.05)


def test_a_stored_fit_gives_other_contrasts_and_reports_its_code_as_text(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = cz.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.results(["group", "c", "b"]), fit.results(["group", "c", "b"]))
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "def flat(counts" in page and "def log_mean(" in page
    assert "&lt;b&gt;Not markup" in page


def with_draws(fit, draws):
    draws = np.broadcast_to(draws, (len(fit._data.state.features), 1, *draws.shape)).astype(np.float32)
    posterior = Posterior(np.ones(len(draws), bool), {}, draws={"beta": draws})
    return replace(fit._data, posterior=posterior)


def test_a_point_mass_at_zero_gives_the_probability_of_the_null(fit):
    draws = np.random.default_rng(0).normal(10, 1, (100, 4))
    draws[:30, 1:3], draws[30:40, 1] = 0, 0
    for contrast, null in [
        (["group", "b", "a"], 0.4),
        (["group", "c", "b"], 0.3),
        ({"across": "group"}, 0.3),
    ]:
        table = with_draws(fit, draws).summarised(contrast=contrast).query("status == 'ok'")
        np.testing.assert_allclose(table[["prob_null", "fdr"]], null)


def test_a_prior_that_makes_every_gene_a_call_is_warned_of(fit):
    draws = np.random.default_rng(0).normal(10, 1, (100, 4))
    with pytest.warns(cz.CountzooWarning, match="centred on zero"):
        assert with_draws(fit, draws).summarised()["prob_null"].isna().all()


def test_the_priors_are_read_off_the_function():
    model = cz.models.Custom(declaration=zero_inflated, design=DESIGN)
    priors = model.priors_in_force(model.prepare(DATA, bayesian=False), bayesian=False)
    assert (priors["coef"], priors["gate"]) == ("Normal(0, 5)", "Beta(1, 9)")
    assert priors["dispersion"].startswith("LogNormal(..., 0.5)")


def test_our_negative_binomial_can_be_zero_inflated():
    inflated = dist.ZeroInflatedDistribution(cz.NegativeBinomial(jnp.log(jnp.full(2, 20.0)), 0.25), gate=0.3)
    counts = np.array([0, 7])
    exact = 0.7 * stats.nbinom.pmf(counts, 4, 4 / 24) + 0.3 * (counts == 0)
    np.testing.assert_allclose(np.exp(inflated.log_prob(counts)), exact, rtol=1e-4)
    np.testing.assert_allclose([inflated.mean[0], inflated.variance[0]], [14, 168], rtol=1e-5)
    drawn = inflated.sample(jax.random.key(0), (5000,))
    assert abs(drawn.mean() - 14) < 4 * np.sqrt(168 / drawn.size)


def scalar(counts, design, log_size):
    log_fc = numpyro.sample("log_fc", dist.Normal(0, 2))
    mean = log_size + numpyro.sample("base", dist.Normal(4, 4)) + log_fc * design[:, -1]
    numpyro.sample("counts", cz.NegativeBinomial(mean, 0.1), obs=counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("declaration", "effect", "how"), [(flat, None, "across"), (scalar, "log_fc", "within")]
)
def test_it_can_be_calibrated(declaration, effect, how):
    model = cz.models.Custom(declaration=declaration, effect=effect, design="~ condition")
    found = cz.calibrate({"own": model}, DATA, rounds=2, changed_share=0.5, effect_sd=2.0)
    assert how in found._shuffling
    assert found.table["power"].iloc[0] > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"declaration": lambda counts, desing: None}, "Did you mean 'design'.*'dispersion_trend'"),
        ({"design": None, "effect": "beta"}, "'design'. Set the option design"),
        ({"design": None}, "'effect' is required"),
        ({"design": None, "contrast": "x"}, "needs a design"),
        ({"effect": "coef"}, "4 coefficients.*Valid choices: 'beta'"),
        ({"declaration": lambda counts, offset: None, "contrast": "x"}, "takes the argument `design`"),
        ({"declaration": scalar}, "has no site with.*'log_fc', 'base'"),
        (
            {"declaration": scalar, "effect": "log_fc", "contrast": ["condition", "control", "treated"]},
            "a contrast cannot change",
        ),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(cz.models.Custom(**{"declaration": flat, "design": DESIGN} | options), DATA)


def test_size_factors_that_the_function_does_not_take_are_warned_of():
    model = cz.models.Custom(declaration=lambda counts: None, effect="x", size_factors="total")
    with pytest.warns(cz.CountzooWarning, match="did not reach"):
        gather_arguments(model, DATA, None)
