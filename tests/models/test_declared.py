"""Every model's declaration in stock NumPyro, in single precision and outside any context of ours."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, init_to_feasible
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density

import countzoo as cz
from countzoo.models import AMAP, MODELS, DPFoldChange, PoissonMash
from tests.stored.make import FOLDER, one_rate

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def stored(name):
    path = min(FOLDER.glob(f"format_*/{name}-*.countzoo"))
    return cz.load(path, declaration=one_rate if name == "custom" else None)


def a_feature(fit):
    features = fit._data.features()
    return str(features.problem.names[features.converged][0])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS.names)
def test_stock_tools_run_the_declaration(name):
    fit = stored(name)
    function, keywords = fit.declaration(a_feature(fit))
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(keywords))
    observed = get_model_relations(function, model_kwargs=keywords)["observed"]
    assert observed

    feasible = handlers.substitute(handlers.seed(function, 0), substitute_fn=init_to_feasible)
    assert np.isfinite(jax.jit(lambda: log_density(feasible, (), keywords, {})[0])())
    unobserved = keywords | dict.fromkeys(keywords.keys() & {"counts", "log_counts"})
    drawn = jax.eval_shape(
        lambda key: Predictive(function, num_samples=3)(key, **unobserved), jax.random.key(0)
    )
    assert drawn.keys() & set(observed)
    results = fit.results()
    if "log2_fc" in results and (name == "glm_eiv" or results["contrast"].nunique() == 1):
        assert drawn["log2_fc"].shape == (3,)


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS.names)
def test_a_summary_is_that_of_the_draws_in_arviz(name):
    fit = stored(name)
    posterior = fit.to_arviz(feature := a_feature(fit)).posterior
    for site in [site for site in ("log2_fc", "coef", *posterior) if site in posterior][:2]:
        table = fit.summary(site, feature)
        means = posterior[site].astype(float).mean(("chain", "draw"))
        np.testing.assert_allclose(table["mean"], means.to_numpy().ravel(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "classes"), [("amap", ("abundance_class", "effect_class")), ("poisson_mash", ("component",))]
)
def test_the_density_is_that_of_the_fitted_declaration_summed_over_its_classes(float64, name, classes):
    fit = stored(name)
    function, keywords = fit.declaration(feature := a_feature(fit))
    problem = fit.model.problem(fit._data.state)
    row = np.flatnonzero(problem.names == feature)
    own = jax.tree.map(lambda leaf: leaf[0], jax.tree.map(lambda leaf: leaf[row], problem.units))
    fitted = jax.tree.map(jax.numpy.asarray, own | problem.shared)

    @jax.jit
    def densities(key):
        trace = handlers.trace(handlers.seed(function, key)).get_trace(**keywords)
        sites = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
        logistic = jax.scipy.stats.logistic.logpdf(sites["choice"]).sum()

        def of_classes(values):
            return log_density(
                problem.declaration, (), fitted, sites | dict(zip(classes, values, strict=True))
            )[0]

        joint = jax.vmap(of_classes)(np.argwhere(np.ones(fitted["weights"].shape)))
        return log_density(function, (), keywords, sites)[0] - logistic, jax.nn.logsumexp(joint)

    for seed in range(4):
        np.testing.assert_allclose(*densities(jax.random.key(seed)), rtol=1e-7)


def mash_with_one_contrast():
    model = PoissonMash(condition="group", reference="control", learnt_patterns=0, grid=[0.25, 1, 4])
    return cz.fit(model, AMAP.simulate(0, 300, 8).data)


def two_groups(model):
    simulation = model.simulate(0, 150, 8)
    return cz.fit(model(**simulation.options), simulation.data)


@pytest.mark.long
@pytest.mark.parametrize(
    "fitted",
    [mash_with_one_contrast, lambda: two_groups(DPFoldChange), lambda: two_groups(AMAP)],
    ids=["poisson_mash", "dp_fold_change", "amap"],
)
def test_stock_nuts_agrees_with_the_table(fitted):
    fit = fitted()
    table = fit.results().query("status == 'ok'").set_index("feature")

    @jax.jit
    def run(keywords):
        mcmc = MCMC(NUTS(function), num_warmup=400, num_samples=2000, progress_bar=False)
        mcmc.run(jax.random.key(0), **keywords)
        return mcmc.get_samples()["log2_fc"]

    for feature in (table["log2_fc"].abs().idxmax(), (table["prob_null"] - 0.5).abs().idxmin()):
        function, keywords = fit.declaration(feature)
        draws, row = np.asarray(run(keywords)), table.loc[feature]
        assert row["se"] > 0.01
        assert draws.mean() == pytest.approx(row["log2_fc"], abs=0.15 * row["se"])
        assert draws.std() == pytest.approx(row["se"], rel=0.15)


def test_the_prior_of_poisson_mash_can_be_drawn_from():
    """Its sites are standardised by the posterior, which must leave no trace in the prior."""
    fit = stored("poisson_mash")
    function, keywords = fit.declaration(fit.results().sort_values("lfsr")["feature"].iloc[0])
    beta = jax.jit(lambda key: Predictive(function, num_samples=4000)(key, **keywords)["beta"])(
        jax.random.key(0)
    )
    weights = keywords["weights"] * keywords["is_effect"]
    variances = (keywords["loadings"] ** 2).sum(axis=1) + keywords["diagonals"]
    assert np.any(beta, axis=1).mean() == pytest.approx(weights.sum(), abs=0.025)
    sizes = np.square(beta, dtype=float).sum(axis=1)
    assert weights.sum() > 0.02
    assert sizes.mean() == pytest.approx(weights @ variances.sum(axis=1), abs=4 * sizes.std() / 4000**0.5)


def test_two_groups_predict_the_ratio_that_they_report():
    fit = stored("amap")
    factor, *pair = fit.model.contrast
    row = fit.results().sort_values("lfsr").iloc[0]
    tested, reference = fit.predict(pd.DataFrame({factor: pair}), row["feature"])["expected"]
    assert np.log2(tested / reference) == pytest.approx(row["log2_fc"], abs=0.3 * row["se"])
    with pytest.raises(cz.InputError, match="Unknown level"):
        fit.predict(pd.DataFrame({factor: ["another"]}))
