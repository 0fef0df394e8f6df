import functools
import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countzoo as cz
from benchmarks.known_effects import score
from countzoo.engine.chunks import map_units
from countzoo.inference.density import Density
from countzoo.models.two_group.dp import declaration
from countzoo.models.two_group.dp.model import BETA
from countzoo.models.two_group.dp.updates import Restaurant
from countzoo.models.two_group.likelihood_curves import gene_curves
from tests.models.two_group.brute_force import CONTRAST, experiment, log_gamma, log_marginal

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

FIVE = np.array(
    [
        [12, 20, 15, 14, 22, 17],
        [30, 22, 41, 70, 55, 90],
        [5, 9, 4, 15, 9, 21],
        [60, 45, 80, 31, 40, 22],
        [0, 2, 0, 3, 1, 6],
    ]
)
SLIDES = {
    "alpha_shape": 1,
    "alpha_rate": 0.1,
    "beta_shape": 0.5,
    "beta_rate": 0.5,
    "rho_shape": 2,
    "rho_rate": 2,
}
UNCORRECTED = {"size_factors": "size", "max_size_error": 0, "empirical_null": False, "noise_fold_change": 1}


def partitions(items):
    if not items:
        yield []
        return
    for size in range(len(items)):
        for others in itertools.combinations(items[1:], size):
            for rest in partitions([item for item in items[1:] if item not in others]):
                yield [[items[0], *others], *rest]


@functools.cache
def five_likelihoods():
    changes, side = np.r_[0, np.arange(-4, 7, 0.08)], np.repeat([-0.5, 0.5], 3)

    def beta_prior(log_level, change, log_alpha):
        return log_gamma(log_alpha - (log_level - change / 2), 0.5, 0.5)

    return changes, np.exp(
        [log_marginal(counts, 0 * side, side, changes, 1, 0.1, beta_prior) for counts in FIVE]
    )


def exact_posterior(log_partition_weight, null_probability):
    """Each gene's probabilities of `changes`, with any number of clusters on the base measure's atom."""
    changes, likelihoods = five_likelihoods()
    base = np.r_[null_probability, (1 - null_probability) * 0.08 * np.exp(log_gamma(-changes[1:], 2, 2))]
    posterior = np.zeros_like(likelihoods)
    for partition in partitions(list(range(5))):
        joints = [base * likelihoods[cluster].prod(axis=0) for cluster in partition]
        weight = math.prod(
            math.factorial(len(cluster) - 1) * joint.sum()
            for cluster, joint in zip(partition, joints, strict=True)
        )
        for cluster, joint in zip(partition, joints, strict=True):
            posterior[cluster] += weight * np.exp(log_partition_weight(len(partition))) * joint / joint.sum()
    return changes, posterior / posterior.sum(axis=1, keepdims=True)


def with_a_prior_on_m(clusters):
    m = np.linspace(0.001, 30, 30000)
    return special.logsumexp(stats.gamma.logpdf(m, 2) + clusters * np.log(m) - np.log(special.poch(m, 5)))


@pytest.mark.parametrize(
    ("backend", "options", "log_partition_weight"),
    [
        ("gibbs", {}, with_a_prior_on_m),
        pytest.param(
            "gibbs", {"concentration": 0.4}, lambda clusters: clusters * np.log(0.4), marks=pytest.mark.slow
        ),
        pytest.param("nuts", {}, with_a_prior_on_m, marks=pytest.mark.slow),
    ],
    ids=["gibbs", "fixed", "nuts"],
)
def test_the_posterior_is_that_of_all_partitions(backend, options, log_partition_weight):
    model = cz.models.DPFoldChange(
        contrast=CONTRAST, null_probability=0.4, **SLIDES, **UNCORRECTED, **options
    )
    results = cz.fit(model, experiment(FIVE), backend, num_samples=2500).results()
    changes, posterior = exact_posterior(log_partition_weight, 0.4)
    mean = posterior @ changes
    # A probability's Monte Carlo error is about 0.004.
    np.testing.assert_allclose(results["prob_null"], posterior[:, 0], atol=0.015)
    np.testing.assert_allclose(results["log2_fc"] * np.log(2), mean, atol=0.015)
    np.testing.assert_allclose(
        results["se"] * np.log(2), np.sqrt(posterior @ changes**2 - mean**2), atol=0.015
    )


def _sweep_given_counts(unit, shared):
    prior, gene_model = shared
    curves = jax.vmap(lambda gene: gene_curves(gene, gene_model))(unit["genes"])
    arguments = {"data": {"curves": curves}, "start": {}}
    code = {"declaration": declaration.genes, "updates": Restaurant, "integrated": (), "data": prior}
    density = Density(arguments, code)
    position = density.updates().sweep(unit["position"], unit["stream"])

    def described(position):
        sites = density.sites(position)
        table = declaration.log_likelihoods(curves, sites["changes"])
        return sites | {"fit": jax.nn.logsumexp(table + jnp.log(sites["weights"]), axis=1).sum()}

    return position, jax.vmap(described)(jnp.stack([unit["position"], position]))


def test_geweke_the_sweep_keeps_the_joint_distribution():
    """Chains that start from the prior, and alternate new counts with a sweep, must stay at the prior."""
    random, chains, genes, size = np.random.default_rng(0), 1200, 6, 16
    side = np.repeat([-0.5, 0.5], 3)
    prior = {"concentration": (np.float64(3), np.float64(2)), "max_clusters": size}
    prior |= {
        name: np.float64(value)
        for name, value in {"null_probability": 0.4, "rho_shape": 2, "rho_rate": 2, "noise": 0}.items()
    }
    gene_model = {
        "variable": BETA,
        "shapes": np.array([3.0]),
        "rates": np.array([10.0]),
        "side": side,
        "inflation": np.float64(1),
    }

    m = random.gamma(3, 1 / 2, (chains, 1))
    gaps, rho = random.exponential(1 / (0.6 * m), (chains, size - 1)), random.gamma(2, 1 / 2, (chains, size))
    null, rest = (stats.loggamma.rvs(share * m, random_state=random) for share in (0.4, 0.6))
    position = np.hstack([np.log(m), np.log(gaps), null - rest, np.log(rho)])
    left = np.exp(-np.c_[np.zeros(chains), gaps.cumsum(axis=1)])
    weights = np.c_[special.expit(null - rest), special.expit(rest - null) * -np.diff(left, append=0)]
    changes, first = np.c_[np.zeros(chains), -np.log(rho)], None
    gains = np.zeros(chains)
    for _ in range(4):
        seats = (weights.cumsum(axis=1)[:, None, :-1] < random.random((chains, genes, 1))).sum(axis=-1)
        rho = np.exp(-np.take_along_axis(changes, seats, axis=1))[..., None]
        alpha, beta = random.gamma(8, 1, rho.shape), random.gamma(3, 1 / 10, rho.shape)
        counts = random.poisson(random.gamma(alpha, 1 / (beta * np.where(side > 0, rho, 1)))).astype(float)
        totals = counts.reshape(chains, genes, 2, 3).sum(axis=-1) + 0.5
        known = {"alpha_shape": 8.0, "alpha_rate": 1.0, "log_alpha": 2.0, "log_alpha_sd": 0.35, "class": 0}
        arguments = {name: np.full((chains, genes), value) for name, value in known.items()} | {
            "counts": counts,
            "log_size": 0 * counts,
            "estimate": np.log(totals[..., 1] / totals[..., 0]),
            "error": np.sqrt((1 / totals).sum(axis=-1) + 1 / 12),
        }
        streams = random.integers(2**63, size=chains).astype(np.uint64)
        position, sites = map_units(
            _sweep_given_counts,
            {"genes": arguments, "position": position, "stream": streams},
            (prior, gene_model),
            widest=1,
        )
        first = first or sites
        weights, changes = sites["weights"][:, 1], sites["changes"][:, 1]
        gains += sites["fit"][:, 1] - sites["fit"][:, 0]

    differences = {
        name: sites[name][:, 1] - first[name][:, 0]
        for name in ("concentration", "clusters", *declaration.IDENTIFIED)
    }
    for name, values in (differences | {"fit": gains}).items():
        assert abs(values.mean()) < 3.5 * values.std() / np.sqrt(chains), name
    m = sites["concentration"][:, 1]
    assert stats.kstest(m, stats.gamma(3, scale=1 / 2).cdf).pvalue > 1e-3
    assert stats.kstest(sites["rho"][:, 1, 0], stats.gamma(2, scale=1 / 2).cdf).pvalue > 1e-3
    assert stats.kstest(sites["gaps"][:, 1, 0] * 0.6 * m, "expon").pvalue > 1e-3


@pytest.fixture(scope="module")
def simulation():
    return cz.models.DPFoldChange.simulate(seed=5, features=200)


@pytest.fixture(scope="module")
def model(simulation):
    return cz.models.DPFoldChange(**simulation.options, min_total=0)


@pytest.fixture(scope="module")
def fit(model, simulation):
    return cz.fit(model, simulation.data)


def test_the_fold_changes_are_learnt(fit, simulation):
    share = fit.estimates()["fold_changes"]["share_below"]
    assert share[[-4.5, -1, 1, 4.5]].to_numpy() == pytest.approx([0, 0.25, 0.75, 1], abs=0.06)
    scores = score(fit.results(), simulation.truth["log2_fc"])
    assert scores["fdp"] < 0.1
    assert scores["power"] > 0.85
    assert not any("binds" in warning for warning in fit.warnings)


def test_a_prior_on_beta_that_contradicts_the_counts_is_reported(model, simulation):
    def prepare(**options):
        type(model)(**simulation.options, min_total=0, **options).prepare(simulation.data, bayesian=True)

    with pytest.warns(cz.CountzooWarning, match="nearly rules out"):
        prepare(beta_shape=1, beta_rate=50)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*nearly rules out")
        prepare()
        prepare(beta_shape=0.5)


@pytest.mark.slow
def test_two_runs_agree_and_a_seed_repeats(fit, model, simulation):
    again, other = (cz.fit(model, simulation.data, seed=seed, workers=1).results() for seed in (0, 1))
    pd.testing.assert_frame_equal(again, fit.results())
    assert 0 < (other["prob_null"] - again["prob_null"]).abs().max() < 0.03


def test_a_stored_fit_takes_a_new_null(fit, tmp_path):
    fit.save(tmp_path / "fit")
    wide = cz.load(tmp_path / "fit").results(min_fold_change=3, alternative="greater")
    assert (wide["prob_null"] >= fit.results()["prob_null"] - 1e-9).where(wide["status"] == "ok", True).all()
    assert (wide.query("prob_null < 0.05")["log2_fc"] > np.log2(3)).all()
    assert (wide["prob_null"] < 0.05).sum() > 20


ONE_ARRANGEMENT = pytest.mark.xfail(
    reason="svi holds one arrangement of the clusters: one gene is off by 0.21"
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("backend", "tolerance"), [("nuts", 0.03), pytest.param("svi", 0.2, marks=ONE_ARRANGEMENT)]
)
def test_the_declaration_agrees_with_gibbs(backend, tolerance, fit, model, simulation):
    other, results = cz.fit(model, simulation.data, backend).results(), fit.results()
    assert (other["status"] == results["status"]).all()
    assert (other["prob_null"] - results["prob_null"]).abs().max() < tolerance
    assert ((other["log2_fc"] - results["log2_fc"]) / (results["se"] + 0.1)).abs().max() < 5 * tolerance


@pytest.mark.slow
def test_a_truncation_that_binds_is_reported(simulation):
    with pytest.warns(cz.CountzooWarning, match="Raise max_clusters"):
        cz.fit(cz.models.DPFoldChange(**simulation.options, max_clusters=4), simulation.data)


@pytest.mark.long
def test_an_error_in_the_size_factors_makes_no_discoveries():
    counts = np.random.default_rng(3).negative_binomial(400, 400 / (400 + 3000), (2000, 10))
    data = experiment(counts, np.repeat([1, 1.02], 5))
    results = cz.fit(cz.models.DPFoldChange(contrast=CONTRAST, size_factors="size"), data).results()
    assert (results["status"] == "ok").all()
    assert (results["fdr"] < 0.05).sum() <= 2
