"""Chosen priors, predictions and the declaration, against brute force and stock NumPyro."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from scipy import stats

import countzoo as cz
from countzoo.design.new_samples import new_rows
from countzoo.models.mixed.new_samples import slopes_design
from countzoo.models.priors.prior import Prior
from tests.models.mixed.brute_force import DISPERSIONS, LEVELS, BruteForce, quantile
from tests.models.mixed.studies import geomx_model, geomx_study, model, sheet, study

DESIGN = "~ group + (1 | slide)"
PRIORS = {"effect": "StudentT(3, 0, 0.7)", "dispersion": "LogNormal(-2.5, 0.7)", "variance": "Gamma(2, 4)"}
SCIPY = stats.t(3, 0, 0.7), stats.lognorm(0.7, scale=np.exp(-2.5)), stats.gamma(2, scale=1 / 4)
pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


@pytest.fixture(scope="module")
def data():
    """Genes without a change, with a small one and with a large one; and one with few reads."""
    data = study(4, variance=0.5, mean=np.array([50, 50, 50, 4]), size=10, samples=sheet(6, 3))
    data.X[data.obs["group"] == "b"] *= np.array([1, 2, 8, 1])
    return data


@pytest.fixture(scope="module")
def exact(data):
    return [BruteForce(counts, data.obs, *SCIPY) for counts in data.X.T]


@pytest.fixture(scope="module")
def fit(data):
    return cz.fit(model(DESIGN, priors=PRIORS), data)


def assert_is_the_posterior(results, exact, error):
    """`error` is in posterior sds, or relative."""
    expected = pd.DataFrame([each.columns() for each in exact])
    assert (results["status"] == "ok").all()
    assert results["p_value"].isna().all()
    assert "df" not in results
    for name, allowed in {"log2_fc": error, "lower": 3 * error, "upper": 3 * error}.items():
        np.testing.assert_array_less((results[name] - expected[name]).abs(), allowed * expected["se"])
    for name in ("se", "dispersion", "sd(Intercept|slide)"):
        np.testing.assert_allclose(results[name], expected[name], rtol=error)
    np.testing.assert_allclose(results["lfsr"], expected["lfsr"], atol=error / 3)


def test_laplace_gives_the_posterior(fit, exact):
    assert_is_the_posterior(fit.results(), exact, 0.04)


@pytest.mark.long
@pytest.mark.parametrize(("backend", "error"), [("mcem", 0.05), ("nuts", 0.1), ("svi", 0.25)])
def test_so_do_the_other_backends(data, exact, backend, error):
    assert_is_the_posterior(cz.fit(model(DESIGN, priors=PRIORS), data, backend).results(), exact, error)


def test_a_known_slide_keeps_its_effect_and_a_new_one_gets_its_own(fit, exact):
    table = fit.predict(pd.DataFrame({"group": "a", "slide": ["s01", "unseen"]}))
    rows = table.to_dict("records")
    for gene, known, new in zip(exact, rows[::2], rows[1::2], strict=True):
        low, middle, high = quantile(LEVELS, gene.slide_of_a("s01").sum(axis=0), [0.025, 0.5, 0.975])
        found = np.log2([known["expected_lower"], known["expected"], known["expected_upper"]])
        np.testing.assert_allclose(found, [low, middle, high], atol=0.1 * (high - low))

        mass, size = gene.slide_of_a(), 1 / DISPERSIONS[:, None]
        for column, share in [("predicted_lower", 0.025), ("predicted_upper", 0.975)]:
            before, at = (
                np.average(stats.nbinom.cdf(count, size, size / (size + 2**LEVELS)), weights=mass)
                for count in (new[column] - 1, new[column])
            )
            assert before - 0.025 < share < at + 0.025


def test_a_stored_fit_keeps_its_priors(fit, tmp_path):
    fit.save(tmp_path / "fit.countzoo")
    again = cz.load(tmp_path / "fit.countzoo")
    turned = again.results(["group", "a", "b"])
    np.testing.assert_allclose(turned["log2_fc"], -fit.results()["log2_fc"])
    columns = ["dispersion", "sd(Intercept|slide)"]
    np.testing.assert_array_equal(again.estimates()["variance_components"], fit.results()[columns])
    words = again.model.priors_in_force(again._data.state, bayesian=False).values()
    assert all(each.startswith(given) for each, given in zip(words, PRIORS.values(), strict=True))


def test_each_slides_effect_carries_its_name(fit):
    effects = fit.summary("effects", "gene0").set_index("effect")["mean"]
    assert list(effects.index) == [f"Intercept|slide[s0{number}]" for number in range(6)]
    np.testing.assert_allclose(effects, fit.estimates()["group_effects"].loc["gene0"], atol=0.1)


@pytest.mark.long
def test_stock_numpyro_draws_from_the_chosen_priors(fit):
    function, keywords = fit.declaration("gene1")
    drawn = jax.jit(partial(Predictive(function, num_samples=2000), **keywords | {"counts": None}))(
        jax.random.key(0)
    )
    assert drawn["counts"].shape == (2000, 18)
    for site, prior in zip(("log2_fc", "dispersion", "variance"), SCIPY, strict=True):
        assert stats.kstest(np.ravel(drawn[site]), prior.cdf).pvalue > 1e-3


def stock_draws(fit, gene):
    function, keywords = fit.declaration(gene)
    assert "counts" in get_model_relations(function, model_kwargs=keywords)["observed"]
    sampler = MCMC(NUTS(function), num_warmup=500, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(1), **keywords)
    draws = sampler.get_samples()
    last = {name: values[-1] for name, values in draws.items()}
    assert np.isfinite(jax.jit(lambda: log_density(function, (), keywords, last)[0])())
    new = Predictive(function, draws)(jax.random.key(2), **keywords | {"counts": None})["counts"]
    assert new.mean() == pytest.approx(keywords["counts"].mean(), rel=0.1)
    return np.asarray(draws["log2_fc"])


@pytest.mark.long
def test_stock_nuts_gives_the_posterior(fit, exact):
    draws, expected = stock_draws(fit, "gene1"), exact[1].columns()
    assert draws.mean() == pytest.approx(expected["log2_fc"], abs=0.1 * expected["se"])
    assert draws.std() == pytest.approx(expected["se"], rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("priors", [{}, {"effect": "learnt", "dispersion": "Uniform(0, 0.5)"}])
def test_stock_nuts_agrees_above_a_background(priors):
    fit = cz.fit(geomx_model(priors=priors), geomx_study(40))
    draws, row = stock_draws(fit, "gene1"), fit.results().set_index("feature").loc["gene1"]
    np.testing.assert_allclose(
        np.quantile(draws, [0.025, 0.5, 0.975]),
        list(row[["lower", "log2_fc", "upper"]]),
        atol=0.3 * row["se"],
    )
    samples = sheet().iloc[[0, 31]].assign(slide=["s00", "unseen"])
    known = fit.predict(samples, "gene1").iloc[0]
    assert (
        known["expected_lower"] < fit.declaration("gene1")[1]["counts"][:4].mean() < known["expected_upper"]
    )


@pytest.mark.long
def test_a_learnt_prior_and_predictions_with_slopes():
    data = study(60, slope_variance=0.3, mean=2000, size=500)
    data.X[data.obs["group"] == "b", :30] *= np.tile([4, 1, 1], 10)
    design = "~ group + region + (1 + region | slide)"
    fit = cz.fit(model(design, priors={"effect": "learnt", "dispersion": "flat"}), data)
    results = fit.results()
    assert (results["status"] == "ok").mean() > 0.9
    assert results["log2_fc"][:30:3].median() == pytest.approx(2, abs=0.4)
    assert (results["fdr"][30:] < 0.05).sum() <= 1
    # The counts have little noise, so each is close to its slide's own intercept and slope.
    table = fit.predict(data.obs[::-5], "gene1")
    np.testing.assert_allclose(table["expected"], data.X[::-5, 1], rtol=0.15)


@pytest.mark.parametrize(
    "slopes", ["(0 + region | slide)", "(1 | batch) + (size - 1 || slide) + (region | slide)"]
)
def test_new_samples_get_the_columns_of_every_random_term(slopes):
    samples = sheet(per_slide=6).assign(size=np.random.default_rng(0).random(48))
    design, random = model(f"~ group + {slopes}")._designs(samples, bayesian=False)
    spanning = slopes_design(design, samples, ())
    rows = new_rows(spanning, samples[::-1])
    np.testing.assert_allclose(
        rows @ np.linalg.lstsq(spanning.matrix, random.matrix)[0], random.matrix[::-1], atol=1e-9
    )


def test_one_posterior_keeps_the_samplers_priors():
    assert model().with_one_posterior().priors == {"dispersion": "learnt"}
    assert model(priors=PRIORS).with_one_posterior().priors == PRIORS
    prior = Prior(model(share_variances=False).with_one_posterior().priors["dispersion"]).distribution()
    assert (prior.loc, prior.scale) == pytest.approx((2 * np.log(0.25), 2), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"variances": "flat"}}, "variance"),
        ({"priors": {"variance": "Normal(0, 1)"}}, "negative values"),
        ({"priors": {"variance": "flat"}, "wishart_df": 5}, "the same thing"),
        ({"priors": {"dispersion": "learnt"}, "share_variances": False}, "does not go with share_variances"),
        ({"priors": PRIORS, "share_variances": True}, "does not go with priors for both"),
    ],
)
def test_bad_priors_are_explained(data, options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.fit(model(DESIGN, **options), data)


def test_a_background_model_takes_one_prior_on_effects():
    with pytest.raises(cz.InputError, match="two_step_prior and the prior for 'effect'"):
        cz.fit(geomx_model(two_step_prior=True, priors={"effect": "flat"}), geomx_study(2))
