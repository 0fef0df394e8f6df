"""Chosen priors against a posterior written with SciPy; the declaration in stock NumPyro; predictions."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax

import countzoo as cz
from countzoo.models.glm_eiv.learnt_prior import likeliest_scale
from tests.models.glm_eiv import cases
from tests.models.glm_eiv.cases import SHEET, draw_pair, log_joint, screen

DISPERSION, NAME = 0.1, "weak:weak"
PAIRS = {"weak": draw_pair(0, pi=0.03, effect=-0.5)}
PRIOR = {"effect": "StudentT(30, 0, 0.15)"}


@functools.cache
def fitted(backend, **options):
    return cz.fit(*screen(PAIRS, gene_dispersion=DISPERSION, priors=PRIOR), backend, **options)


def by_hand(position):
    """The log prior and each cell's log joint density. The gene's effect is in log2."""
    gene, guide, _ = PAIRS["weak"]
    matrix = fitted("em")._data.state.design.matrix
    joint = log_joint(
        expit(position[6]) / 2,
        (
            "negative_binomial",
            gene,
            matrix @ position[:2] + SHEET["m_offset"].to_numpy(),
            np.log(2) * position[2],
            DISPERSION,
        ),
        ("poisson", guide, matrix @ position[3:5] + SHEET["g_offset"].to_numpy(), position[5], None),
    )
    prior = stats.norm.logpdf(position[[0, 1, 3, 4, 5]], scale=20).sum() + stats.logistic.logpdf(position[6])
    return prior + stats.t.logpdf(position[2], 30, scale=0.15), joint


def log_posterior(position):
    prior, joint = by_hand(position)
    return prior + logsumexp(joint, axis=0).sum()


@pytest.fixture(scope="module")
def peak():
    """The mode and the inverse Hessian, by differences."""
    mode = optimize.minimize(lambda at: -log_posterior(at), [1.5, 0, 0, -0.7, 0, 2.5, -3], jac="3-point").x
    steps = 1e-3 * np.eye(7)
    hessian = [
        [sum(s * t * log_posterior(mode + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return mode, np.linalg.inv(hessian) * -4e-6


@pytest.fixture(scope="module")
def moments(peak):
    """The effect's posterior mean and sd, by importance sampling."""
    proposal = stats.multivariate_t(*peak, df=10, seed=0)
    points = proposal.rvs(4000)
    weights = softmax([log_posterior(point) for point in points] - proposal.logpdf(points))
    assert 1 / (weights**2).sum() > 2000
    mean = weights @ points[:, 2]
    return mean, np.sqrt(weights @ (points[:, 2] - mean) ** 2)


@pytest.mark.parametrize(
    ("backend", "options", "error"),
    [
        ("em", {}, 1e-3),
        ("em", {"accelerate": False}, 1e-3),
        pytest.param("laplace", {}, 1e-3, marks=pytest.mark.long),
        pytest.param("mcem", {}, 0.1, marks=pytest.mark.long),
    ],
)
def test_a_mode_is_that_of_the_posterior_by_hand(peak, backend, options, error):
    row, mode, sd = fitted(backend, **options).results().iloc[0], peak[0], np.sqrt(np.diag(peak[1]))
    assert row["status"] == "ok"
    assert row["log2_fc"] == pytest.approx(mode[2], abs=error * sd[2])
    assert row["pi"] == pytest.approx(expit(mode[6]) / 2, abs=error * row["pi_se"])
    assert row["se"] == pytest.approx(sd[2], rel=error)
    assert np.isnan(row["p_value"])
    assert row["lfsr"] == pytest.approx(stats.norm.cdf(row["log2_fc"] / row["se"]))
    assert 2 * row["lfsr"] <= row["fdr"] < 0.01


@pytest.mark.long
def test_a_prior_that_leans_one_way_makes_no_call_by_itself():
    pairs = {"null": draw_pair(1, pi=0.03, effect=0)}
    with pytest.warns(cz.CountzooWarning, match="symmetric peak at zero"):
        row = cz.fit(*screen(pairs, priors={"effect": "Normal(0.5, 0.05)"})).results().iloc[0]
    assert row["lfsr"] < 1e-6 < 0.5 < row["fdr"]


def test_the_thresholding_baseline_is_not_shrunk():
    gene, guide, _ = PAIRS["weak"]
    design, offset = (
        np.column_stack([np.ones(len(gene)), SHEET["batch"], guide >= 5]),
        SHEET["m_offset"].to_numpy(),
    )
    best = optimize.minimize(
        lambda coef: -cases.log_density("negative_binomial", gene, design @ coef + offset, DISPERSION).sum(),
        [1.5, 0, 0],
    )
    assert fitted("em").results()["threshold_log2_fc"][0] == pytest.approx(best.x[2] / np.log(2), abs=1e-3)


def assert_agrees(mean, sd, draws, moments):
    error = np.sqrt(1 / draws + 1 / 2000)
    assert mean == pytest.approx(moments[0], abs=4 * error * moments[1])
    assert sd == pytest.approx(moments[1], rel=4 * error)


@pytest.mark.long
@pytest.mark.parametrize("backend", ["gibbs", "nuts"])
def test_draws_are_of_the_posterior_by_hand(moments, backend):
    row = fitted(backend).results().iloc[0]
    assert_agrees(row["log2_fc"], row["se"], row["ess_bulk"], moments)


@pytest.mark.long
def test_stock_nuts_finds_that_posterior_in_every_chain(moments):
    function, keywords = fitted("em").declaration(NAME)
    lengths = {"num_warmup": 150, "num_samples": 150, "num_chains": 8}
    mcmc = MCMC(NUTS(function), **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), **keywords)
    draws = mcmc.get_samples()["log2_fc"]
    assert_agrees(draws.mean(), draws.std(), 600, moments)


def test_stock_numpyro_sees_the_density(peak):
    function, keywords = fitted("em").declaration(NAME)
    mode, perturbed = peak[0], PAIRS["weak"][2].astype(int)
    sites = {"gene_coef": mode[:3] * [1, 1, np.log(2)], "guide_coef": mode[3:6], "pi_logit": mode[6]}
    density, trace = log_density(function, (), keywords, sites | {"perturbed": perturbed})
    prior, joint = by_hand(mode)
    assert density == pytest.approx(prior - np.log(np.log(2)) + np.choose(perturbed, joint).sum(), rel=1e-5)
    assert trace["log2_fc"]["value"] == pytest.approx(mode[2], rel=1e-5)
    assert get_model_relations(function, model_kwargs=keywords)["sample_dist"]["pi_logit"] == "Logistic"


@pytest.mark.long
def test_stock_predictive_draws_from_the_prior():
    function, keywords = fitted("em").declaration(NAME)
    drawn = Predictive(function, num_samples=300)(jax.random.key(0), **keywords | {"counts": None})
    assert drawn["gene"].shape == drawn["guide"].shape == (300, len(SHEET))
    assert stats.kstest(drawn["log2_fc"], stats.t(30, scale=0.15).cdf).pvalue > 0.001


def test_predictions_are_of_cells_whose_state_is_given():
    cells = pd.DataFrame({"batch": [0, 1, 1], "m_offset": [0, 0.5, 0.5], "perturbed": [False, False, True]})
    estimate = fitted("em").estimates()["parameters"]["estimate"].droplevel([0, 1])
    intercept, batch = estimate.filter(like="gene_coef")
    eta = (
        intercept + batch * cells["batch"] + cells["m_offset"] + estimate["gene_effect"] * cells["perturbed"]
    )
    np.testing.assert_allclose(fitted("em").predict(cells)["expected"], np.exp(eta), rtol=0.015)
    with pytest.raises(cz.InputError, match="column 'perturbed'"):
        fitted("em").predict(cells.drop(columns="perturbed"))


def test_a_stored_fit_keeps_its_prior(tmp_path):
    fitted("em").save(tmp_path / "fit")
    fit = cz.load(tmp_path / "fit")
    assert fit.declaration(NAME)[1]["effect_prior"].text == PRIOR["effect"]
    assert fit.model.priors_in_force(fit._data.state, bayesian=False)["effects"].startswith(PRIOR["effect"])


def test_only_with_priors_do_all_backends_get_one_problem():
    model, data = screen(PAIRS, gene_dispersion=DISPERSION)

    def stated(model):
        return [model.priors_in_force(model.prepare(data, bayesian=b), bayesian=b) for b in (False, True)]

    flat, weak = stated(model)
    assert set(flat.values()) == {"flat"}
    assert stated(model.with_one_posterior()) == [weak, weak] != [flat, flat]


def test_the_learnt_scale_is_that_of_the_true_effects():
    random = np.random.default_rng(0)
    error = random.uniform(0.05, 0.3, 2000)
    noise = random.normal(0, error)
    assert likeliest_scale(0.3 * random.standard_t(3, 2000) + noise, error) == pytest.approx(0.3, rel=0.12)
    assert likeliest_scale(noise, error) == pytest.approx(np.median(error) / 2)


@pytest.mark.long
def test_a_learnt_prior_improves_the_estimates_of_a_screen():
    truth = 0.15 * np.random.default_rng(0).standard_t(3, 60)
    pairs = {f"pair{n}": draw_pair(n, pi=0.03, effect=np.log(2) * each) for n, each in enumerate(truth)}
    flat, learnt = (cz.fit(*screen(pairs, priors={"effect": name})) for name in ("flat", "learnt"))
    assert learnt._data.state.effect_scale == pytest.approx(0.15, rel=0.5)
    errors = [((fit.results()["log2_fc"] - truth) ** 2).mean() for fit in (learnt, flat)]
    assert errors[0] < errors[1]
    with pytest.raises(cz.InputError, match="10 pairs"):
        cz.fit(*screen(PAIRS, priors={"effect": "learnt"}))
