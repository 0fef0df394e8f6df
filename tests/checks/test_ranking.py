"""Leave-one-out against an exact answer, and on the four questions that users ask of it."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from anndata import AnnData
from numpyro.distributions import Categorical, Gamma, Normal, Poisson
from scipy import special, stats

import countzoo as cz
from countzoo.checks.ranking import _shared_order, _verdict
from countzoo.checks.ranking import rank as rank_data
from countzoo.cli.config import read_config
from countzoo.engine.chunks import take
from countzoo.inference.enumeration import DiscreteLatents
from tests.helpers import altered

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

COUNTS = np.array([[4, 6, 3, 5, 7], [20, 25, 18, 90, 22], [0, 0, 1, 0, 12], [300, 310, 290, 305, 150]])
RATES = np.array([0.05, 1.0])


def rank(fits, features=None):
    return rank_data({name: fit._data for name, fit in fits.items()}, features)


def experiment(counts, **columns):
    samples = [f"s{number}" for number in range(counts.shape[1])]
    genes = pd.DataFrame(index=[f"g{number}" for number in range(len(counts))])
    return AnnData(counts.T, obs=pd.DataFrame(columns, samples), var=genes)


def one_rate(counts, **_):
    kind = numpyro.sample("kind", Categorical(jnp.array([0.5, 0.5])))
    rate = numpyro.sample("rate", Gamma(2.0, jnp.asarray(RATES)[kind]))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", Poisson(rate), obs=counts)


def log_evidence(counts):
    total = counts.sum()
    each = 2 * np.log(RATES) + special.gammaln(2 + total) - (2 + total) * np.log(RATES + len(counts))
    return special.logsumexp(each) - special.gammaln(counts + 1).sum()


@pytest.mark.parametrize("backend", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_it_agrees_with_exact_leave_one_out(backend):
    ranking = rank(
        {"fit": cz.fit(cz.models.Custom(declaration=one_rate, effect="rate"), experiment(COUNTS), backend)}
    )
    exact = [sum(log_evidence(gene) - log_evidence(np.delete(gene, i)) for i in range(5)) for gene in COUNTS]
    np.testing.assert_allclose(ranking.by_feature["elpd_loo"], exact, atol=0.35)
    # The outliers are beyond PSIS, and the quiet gene is not.
    assert list(ranking.by_feature["refitted"] > 0) == [False, True, True, True]
    assert ranking.table["unreliable"].item() == 0
    assert "were refitted" in ranking.notes[0]


@pytest.mark.slow
def test_a_local_continuous_latent_informs_the_discrete_one():
    counts, own, centres = np.array([3, 8]), np.array([0.2, 1.9]), np.array([0.0, 2.0])

    def model():
        with numpyro.plate("sample", 2):
            centre = jnp.asarray(centres)[numpyro.sample("kind", Categorical(jnp.array([0.5, 0.5])))]
            numpyro.sample("own", Normal(centre))
            numpyro.sample("counts", Poisson(2 + 3 * centre), obs=counts)

    given = numpyro.handlers.substitute(model, {"own": own})
    trace = numpyro.handlers.trace(numpyro.handlers.substitute(given, {"kind": np.zeros(2, int)})).get_trace()
    shares = special.softmax(stats.norm.logpdf(own[:, None], centres), axis=1)
    exact = np.log((shares * stats.poisson.pmf(counts[:, None], 2 + 3 * centres)).sum(axis=1))
    np.testing.assert_allclose(
        DiscreteLatents(trace).pointwise_log_likelihood(given)["counts"], exact, rtol=1e-4
    )


def plain_rate(counts, fault=None):
    rate = numpyro.sample("rate", Gamma(2.0, 0.05))
    if fault == "factor":
        numpyro.factor("penalty", -rate / 100)
    likelihood = Normal(rate, 30.0) if fault == "density" else Poisson(rate)
    with numpyro.handlers.mask(mask=jnp.arange(len(counts)) > (0 if fault == "mask" else -1)):
        numpyro.sample("counts", likelihood, obs=counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [("mask", "does not observe all the counts"), ("factor", "no count's"), ("density", "A density cannot")],
)
def test_likelihoods_that_are_not_of_just_the_counts_are_refused(fault, message):
    models = {
        str(each): cz.models.Custom(declaration=partial(plain_rate, fault=each), effect="rate")
        for each in (fault, None)
    }
    with pytest.raises(cz.InputError, match=message):
        ranked(experiment(np.array([[4, 6, 3, 5, 7]])), **models)


@pytest.mark.slow
def test_a_background_without_a_population_is_refused():
    model, data = example("background", form="poisson")
    with pytest.raises(cz.InputError, match="no distribution from which to predict"):
        rank({"fit": cz.fit(model, data)})


def test_probes_are_matched_by_id():
    def in_order(probes):
        values = pd.MultiIndex.from_product([["counts"], [f"{p}:{roi}" for p in probes for roi in "xyz"]])
        return list(np.array(probes)[_shared_order("fit", values, len(probes))])

    assert in_order(["b", "c", "a"]) == in_order(["c", "a", "b"])


@pytest.mark.slow
def test_a_widened_likelihood_does_not_predict_from_the_genes_own_estimate():
    fit = cz.fit(*example("amap"))
    pilot = replace(fit._data.state.pilot, inflation=4.0)
    problem = altered(fit, state=replace(fit._data.state, pilot=pilot))._data.features().problem
    gene = take(problem.units, 0) | problem.shared
    sites = {"alpha": 9.0, "level": 20.0, "standard": 0.0, "abundance_class": 0, "effect_class": 0}
    with jax.enable_x64(), numpyro.handlers.substitute(data=sites | {"unwanted": np.array([0.1])}):
        trace = numpyro.handlers.trace(problem.declaration).get_trace(**gene)
        means = np.asarray(trace["counts"]["fn"].mean)
    # An unchanged gene differs by chance alone, which has the variance that the widening adds.
    np.testing.assert_allclose(means, 20 * np.exp(gene["log_size"] + 0.1 * gene["side"]))
    assert trace["unwanted"]["fn"].variance[0] == pytest.approx(3 * pilot.error[0] ** 2)


def test_a_lead_that_fixed_dispersions_explain_does_not_count():
    table = pd.DataFrame(
        {"elpd_diff": [0, -50], "se_diff": [0, 10], "unreliable": 0, "observations": 1000}, ["glm", "other"]
    )
    sound = pd.Series(0, table.index)
    assert "predicts best" in _verdict(table.assign(optimism=[40, 40]), sound)
    assert re.search("cannot tell.*by about 40.0", _verdict(table.assign(optimism=[40, 0]), sound))
    model, data = example("nb_glm", prior_df=15)
    assert cz.fit(model, data)._data.features().optimism == pytest.approx(5 / (5 + 15))


def test_a_lead_that_rests_on_unreliable_estimates_names_no_winner():
    table = pd.DataFrame(
        {"elpd_diff": [0, -50], "se_diff": [0, 10], "optimism": 0, "observations": 1000}, ["a", "b"]
    )

    def verdict(unreliable, doubtful_lead):
        return _verdict(table.assign(unreliable=unreliable), pd.Series([0, doubtful_lead], table.index))

    assert verdict([5, 0], 10).startswith("'a' predicts best")
    assert re.match("No fit can be named.*'a'", verdict([100, 0], 0))
    assert re.match("No fit can be named.*'b'", verdict([0, 5], 40))


def example(name, **options):
    config = read_config(Path(__file__).resolve().parents[2] / "configs" / f"{name}.toml")
    data = cz.read(config.data.counts, config.data.samples, config.data.features)
    return config.model.model_copy(update=options), data


def bulk(seed, *, dispersion, batch_sd):
    random = np.random.default_rng(seed)
    group, batch = np.arange(8) // 4, np.arange(8) % 2
    log_mean = random.normal(4, 1, (300, 1)) + np.outer(random.normal(0, 0.5, 300), group)
    mean = np.exp(log_mean + np.outer(random.normal(0, batch_sd, 300), batch))
    counts = random.poisson(mean * random.gamma(1 / dispersion, dispersion, mean.shape))
    return experiment(counts, condition=np.array(["a", "b"])[group], batch=np.array(["x", "y"])[batch])


def ranked(data, backend=None, **models):
    return rank({name: cz.fit(model, data, backend) for name, model in models.items()})


def assert_wins(ranking, name):
    assert ranking.table.index[0] == name
    assert ranking.verdict.startswith(f"'{name}' predicts best")
    assert "Do not rely" not in ranking.verdict


@pytest.mark.parametrize("backend", ["laplace", pytest.param("nuts", marks=pytest.mark.long)])
def test_poisson_or_negative_binomial(backend):
    design = "~ batch + condition"
    models = {
        "poisson": cz.models.NBGLM(design=design, likelihood="poisson"),
        "nb": cz.models.NBGLM(design=design),
    }
    assert_wins(ranked(bulk(0, dispersion=0.05, batch_sd=0.3), backend, **models), "nb")
    # The negative binomial holds the Poisson, so it can only tie.
    table = ranked(bulk(1, dispersion=1e-9, batch_sd=0.3), backend, **models).table
    assert table["elpd_diff"]["poisson"] > -max(4, 2 * table["se_diff"]["poisson"])


@pytest.mark.parametrize(("batch_sd", "winner"), [(0.5, "batch"), (0, "plain")])
def test_with_the_batch_term(batch_sd, winner):
    models = {
        "batch": cz.models.NBGLM(design="~ batch + condition"),
        "plain": cz.models.NBGLM(design="~ condition"),
    }
    assert_wins(ranked(bulk(2, dispersion=0.05, batch_sd=batch_sd), **models), winner)


@pytest.mark.long
@pytest.mark.parametrize("backend", ["laplace", "nuts"])
@pytest.mark.parametrize(("donor_sd", "winner"), [(0.5, "mixed"), (0, "fixed")])
def test_with_the_random_effect(donor_sd, winner, backend):
    random, donor = np.random.default_rng(3), np.arange(24) // 3
    mean = np.exp(random.normal(4, 1, (100, 1)) + random.normal(0, donor_sd, (100, 8))[:, donor])
    counts = random.poisson(mean * random.gamma(20, 1 / 20, mean.shape))
    data = experiment(counts, donor=[f"d{number}" for number in donor], time=list("abc" * 8))
    models = {
        "mixed": cz.models.NBMixed(design="~ time + (1 | donor)"),
        "fixed": cz.models.NBGLM(design="~ time"),
    }
    ranking = ranked(data, backend, **models)
    if donor_sd:
        assert_wins(ranking, winner)
    else:  # The genes together show that the variance is zero, so the mixed model loses little.
        assert ranking.table.index[0] == winner


@pytest.mark.long
@pytest.mark.parametrize(("background", "winner"), [(0.3, "background"), (0, "zero_inflated")])
def test_background_reads_or_zero_inflation(background, winner):
    random = np.random.default_rng(4)
    perturbed = random.random((4, 1500)) < 0.1
    genes = random.poisson(8 * np.where(perturbed, 0.4, 1))
    data = experiment(np.vstack([genes, random.poisson(np.where(perturbed, 2.5, background))]), depth=1.0)
    targets = [f"t{number}" for number in range(4)]
    screen = {
        "guides": pd.DataFrame({"grna": data.var_names[4:], "target": targets}),
        "pairs": pd.DataFrame({"gene": data.var_names[:4], "target": targets}),
        "gene_library_size": "depth",
        "guide_library_size": "depth",
        "gene_likelihood": "poisson",
    }
    models = {
        "background": cz.models.GLMEIV(**screen),
        "zero_inflated": cz.models.GLMEIV(**screen, form="zero_inflated"),
    }
    ranking = ranked(data, **models)
    assert ranking.table.index[0] == winner
    # A background of no reads is zero inflation, so on such data the two can hardly differ.
    assert ("predicts best" in ranking.verdict) == (winner == "background")


def test_the_order_of_samples_and_genes_does_not_matter():
    data, model = bulk(2, dispersion=0.05, batch_sd=0.5), cz.models.NBGLM(design="~ batch + condition")
    fits = {"a": cz.fit(model, data), "b": cz.fit(model, data[::-1, ::-1].copy())}
    ranking = rank(fits, [f"g{number}" for number in range(5)])
    assert ranking.table["se_diff"].max() < 0.2 * ranking.table["se"].min()
    assert "cannot tell" in ranking.verdict


def test_fits_of_different_observations_are_refused():
    data, model = bulk(2, dispersion=0.05, batch_sd=0.5), cz.models.NBGLM(design="~ batch + condition")
    changed, renamed = data.copy(), data.copy()
    changed.X[3, 7] += 1
    renamed.obs_names = [*data.obs_names[:-1], "other"]
    fit = cz.fit(model, data)
    with pytest.raises(cz.InputError, match=r"different observations.*'g7' in 's3'"):
        rank({"a": fit, "b": cz.fit(model, changed)})
    with pytest.raises(cz.InputError, match="only one has 'other', 's7'"):
        rank({"a": fit, "b": cz.fit(model, renamed)})


@pytest.mark.slow
def test_a_downweighted_count_is_predicted_at_full_weight():
    data = bulk(5, dispersion=0.02, batch_sd=0)
    data.X[0, 0] *= 6
    fit = cz.fit(cz.models.NBGLM(design="~ condition", outliers="downweight"), data)
    tables, log_mean = fit.estimates(), np.linspace(0, 9, 4000)[:, None]
    weights, size = tables["weights"].loc["g0"].to_numpy(), tables["samples"]["effective_size"].to_numpy()
    assert weights[0] < 0.5
    alpha = 1 / tables["dispersions"]["shrunk"]["g0"]
    terms = stats.nbinom.logpmf(data.X[:, 0], alpha, alpha / (alpha + np.exp(log_mean) * size / size.mean()))
    exact = 0
    for sample in range(8):
        others = (np.arange(8) // 4 == sample // 4) & (np.arange(8) != sample)
        without = terms @ (weights * others)
        exact += special.logsumexp(without + terms[:, sample]) - special.logsumexp(without)
    assert rank({"fit": fit}, ["g0"]).table["elpd_loo"].item() == pytest.approx(exact, abs=0.4)
