"""Chosen priors against a posterior written with SciPy; the declarations in stock NumPyro; predictions."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.special import softmax

import countzoo as cz
from countzoo.engine.runtime import double_precision
from countzoo.models import Background, Threshold, ThresholdDE, ThresholdNorm
from countzoo.models.geomx.de.chosen_prior import EffectPrior
from countzoo.models.priors.prior import Prior

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
DATA = Threshold.simulate(0, 60, 8).data
GIVEN = {"signal_size_factors": "true_signal_size"}
DESIGN = {"design": "~ slide + region", "contrast": ("region", "tubule", "glomerulus"), **GIVEN}
PRIORS = {"effect": "Normal(0.2, 0.3)", "dispersion": "Gamma(3, 40)"}
MATRIX = np.column_stack(
    [np.ones(8), (DATA.obs["slide"] == "slide2") - 0.5, (DATA.obs["region"] == "tubule") - 0.5]
)


@functools.cache
def fitted(backend="laplace"):
    return cz.fit(ThresholdDE(**DESIGN, priors=PRIORS), DATA, backend)


@pytest.fixture(scope="module")
def name():
    """The target with the strongest signal."""
    results = fitted().results()
    return results["feature"][results["log2_expression"].idxmax()]


def expected(keywords, coef, background):
    signal = keywords["signal_size"] * 2 ** (coef @ MATRIX.T)
    return keywords["level"] * (signal + keywords["background_size"] * background)


def log_posterior(keywords, position):
    """Of the mean, the slides' difference, the fold change, the background and the log dispersion."""
    coef, background, size = position[..., :3], position[..., 3:4], np.exp(-position[..., 4:])
    counts = stats.nbinom.logpmf(
        keywords["counts"], size, size / (size + expected(keywords, coef, background))
    )
    normals = stats.norm.logpdf(position[..., :4], [0, 0, 0.2, 1], [5, 4, 0.3, 0.01])
    return (
        counts.sum(-1)
        + normals.sum(-1)
        + (stats.gamma.logpdf(1 / size, 3, scale=1 / 40) - np.log(size))[..., 0]
    )


@pytest.fixture(scope="module")
def peak(name):
    """The density, its mode, and the inverse Hessian by differences."""
    height = functools.partial(log_posterior, fitted().declaration(name)[1])
    mode = optimize.minimize(lambda at: -height(at), [4, 0, 0, 1, -3], jac="3-point").x
    steps = 1e-3 * np.eye(5)
    hessian = sum(s * t * height(mode + s * steps + t * steps[:, None]) for s in (1, -1) for t in (1, -1))
    return height, mode, np.linalg.inv(hessian) * -4e-6


def test_laplace_has_the_mode_of_the_posterior_by_hand(name, peak):
    row, (_, mode, covariance) = fitted().results().set_index("feature").loc[name], peak
    assert row["log2_fc"] == pytest.approx(mode[2], abs=1e-4)
    assert row["se"] == pytest.approx(np.sqrt(covariance[2, 2]), rel=1e-3)
    assert row["dispersion"] == pytest.approx(np.exp(mode[4]), rel=1e-3)
    assert row["lfsr"] == pytest.approx(stats.norm.sf(abs(row["log2_fc"]) / row["se"]))
    assert np.isnan(row["p_value"])


def stock_draws(fit, feature):
    function, keywords = fit.declaration(feature)
    mcmc = MCMC(
        NUTS(function),
        num_warmup=400,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), **keywords)
    return mcmc.get_samples()


@pytest.mark.long
def test_our_nuts_and_the_stock_one_draw_from_the_posterior_by_hand(name, peak):
    height, mode, covariance = peak
    proposal = stats.multivariate_t(mode, 1.5 * covariance, df=5, seed=0)
    points = proposal.rvs(100_000)
    weights = softmax(np.nan_to_num(height(points), nan=-np.inf) - proposal.logpdf(points))
    mean = weights @ points[:, 2]
    sd = np.sqrt(weights @ (points[:, 2] - mean) ** 2)
    row, stock = (
        fitted("nuts").results().set_index("feature").loc[name],
        stock_draws(fitted(), name)["log2_fc"],
    )
    for found, draws in (((row["log2_fc"], row["se"]), row["ess_bulk"]), ((stock.mean(), stock.std()), 1000)):
        np.testing.assert_allclose(found, (mean, sd), atol=4 * sd / np.sqrt(draws))


def test_a_tested_effect_has_exactly_its_prior_however_the_design_is_unbalanced():
    root, rows = np.random.default_rng(0).normal(size=(4, 4)), np.array([[0, 1.0, -2, 0.5]])
    precision = root @ root.T + np.eye(4)
    with double_precision():
        prior = EffectPrior.of(Prior("Normal(0, 0.3)"), rows, precision).distribution(precision)
        covariance = -np.linalg.inv(jax.jit(jax.hessian(prior.log_prob))(np.zeros(4)))
        draws = np.asarray(jax.jit(lambda key: prior.sample(key, (20_000,)))(jax.random.key(0)))
    assert (rows @ covariance @ rows.T).item() == pytest.approx(0.3**2)
    whitened = draws @ np.linalg.cholesky(np.linalg.inv(covariance))
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(4), atol=0.04)


def test_a_stored_fit_has_the_declaration_and_states_its_priors(name, peak, tmp_path):
    fitted().save(tmp_path / "fit")
    fit = cz.load(tmp_path / "fit")
    (function, keywords), (height, mode, _) = fit.declaration(name), peak

    @jax.jit
    def stock(at):
        coef = np.linalg.lstsq(keywords["design"], MATRIX)[0] @ at[:3]
        sites = {"coef": coef, "background": at[3], "dispersion": jax.numpy.exp(at[4])}
        density, trace = log_density(function, (), keywords, sites)
        return density + at[4], trace["log2_fc"]["value"]

    other = mode + np.array([0.3, -0.2, 0.4, 0.01, 0.5])
    assert stock(other)[0] - stock(mode)[0] == pytest.approx(height(other) - height(mode), abs=1e-2)
    assert stock(other)[1] == pytest.approx(other[2], abs=1e-5)
    stated = fit.model.priors_in_force(fit._data.state, bayesian=False)
    assert stated["effects"].startswith(PRIORS["effect"])
    assert stated["dispersions"] == PRIORS["dispersion"]


def test_a_prediction_follows_the_design_and_the_sizes(name, peak):
    keywords, mode = fitted().declaration(name)[1], peak[1]
    own = expected(keywords, mode[:3], mode[3])
    sizes = {key: 2 * keywords[key][1] for key in ("signal_size", "background_size")}
    rois = pd.concat(
        [
            DATA.obs.iloc[[1]].assign(**sizes),
            DATA.obs.iloc[[6]].assign(**{key: keywords[key][6] for key in sizes}),
        ]
    )
    np.testing.assert_allclose(fitted().predict(rois, name)["expected"], [2 * own[1], own[6]], rtol=0.03)
    np.testing.assert_allclose(
        fitted().predict(DATA.obs.iloc[[6, 1]], name)["expected"], own[[6, 1]], rtol=0.03
    )


@pytest.mark.parametrize("model", [Background(), ThresholdNorm()])
def test_models_of_single_rois_say_why_they_cannot_predict(model):
    with pytest.raises(cz.InputError, match="threshold_de with a design"):
        model.for_new_samples(None, None, DATA.obs)


@pytest.mark.parametrize(
    "options",
    [
        {"priors": {"effect": "flat"}, "heavy_tails": True},
        {"priors": {"effect": "learnt"}, "two_step_prior": False},
    ],
)
def test_two_priors_on_effects_are_refused(options):
    with pytest.raises(cz.InputError, match="contradicts"):
        ThresholdDE(**DESIGN, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [Threshold(**GIVEN), ThresholdDE(**DESIGN), ThresholdDE(**DESIGN, two_step_prior=True)]
)
def test_with_one_posterior_the_problem_does_not_depend_on_the_backend(model):
    def arguments(model, bayesian):
        state = model.prepare(DATA, bayesian=bayesian)
        return (
            model.problem(state).units,
            model.problem(state).shared,
            model.priors_in_force(state, bayesian=bayesian),
        )

    assert arguments(model, False)[2] != arguments(model, True)[2]
    np.testing.assert_equal(*(arguments(model.with_one_posterior(), each) for each in (False, True)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "site", "slide"),
    [
        (Background(), "size_factor", None),
        (Threshold(**GIVEN, weak_priors=True), "log_level", ""),
        (ThresholdNorm(**GIVEN), "expression", "slide2"),
    ],
)
def test_stock_numpyro_runs_the_other_models(model, site, slide):
    fit = cz.fit(model, DATA)
    usable = fit.results().query("status == 'ok'").set_index("feature")
    # Below the background an ROI's expression has a skewed posterior, whose mean is not its mode.
    feature = usable["log2_expression"].idxmax() if slide else usable.index[0]
    unit = "negatives" if slide is None else f"{feature}:{slide}".rstrip(":")
    ours = np.asarray(fit.to_arviz([unit])["posterior"][site])[0, :, 0]
    draws = stock_draws(fit, feature)
    stock = np.asarray(draws[f"{slide}/{site}" if slide else site])
    # Ours is the normal approximation.
    assert (np.abs(stock.mean(axis=0) - ours.mean(axis=0)) < 0.5 * stock.std(axis=0)).all()
    np.testing.assert_allclose(ours.std(axis=0), stock.std(axis=0), rtol=0.3)

    function, keywords = fit.declaration(unit)
    trace = handlers.trace(handlers.seed(function, 0)).get_trace(**keywords)
    assert get_model_relations(function, model_kwargs=keywords)["observed"] == ["counts"]
    new = Predictive(function, num_samples=3)(jax.random.key(0), **keywords | {"counts": None})
    assert new["counts"].shape[1:] == trace["counts"]["value"].shape
