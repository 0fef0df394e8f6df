"""The structured normal approximation against dense algebra, and the declaration against both."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from countzoo.engine.chunks import map_units, take
from countzoo.engine.runtime import double_precision
from countzoo.models.mash.declaration import effects_at, gene
from countzoo.models.mash.e_step import Genes, Pairs, expect
from countzoo.models.mash.normal_approximation import SUMS, Sites, approximate
from countzoo.models.mash.patterns import Pattern, Prior, from_covariance

SUBGROUPS = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
SHARED = {"subgroups": SUBGROUPS, "settled": np.float64(1e-3)}
PRESENT = np.array([[1, 1, 1, 1], [1, 0, 1, 1]], bool)
INCIDENCE = np.eye(4)[np.nonzero(PRESENT)[1]]


@pytest.fixture(scope="module")
def pairs():
    """Two replicates, one missing; counts from none to a million; priors from none to very wide."""
    random = np.random.default_rng(0)
    level = np.repeat([-3.0, 0, 3, 13], 6)
    counts = random.poisson(np.exp(level[:, None, None] + random.normal(0, 0.7, (24, 2, 4)))) * PRESENT
    return {
        "counts": counts.astype(float),
        "offset": np.where(PRESENT, random.normal(0, 0.2, (24, 2, 4)), -np.inf),
        "baseline": level[:, None] + random.normal(0, 0.3, (24, 2)),
        "psi2": np.tile([0.001, 0.3], 12),
        "loadings": random.normal(0, 0.7, (24, 2, 4)),
        "diagonal": random.uniform(0, 0.2, (24, 4)),
        "scale": np.tile([0, 0, 0.5, 0.5, 20, 20], 4),
    }


@pytest.fixture(scope="module")
def found(pairs):
    return map_units(approximate, pairs, SHARED)


def prior_of_theta(pair):
    covariance = pair["scale"] * (pair["loadings"].T @ pair["loadings"] + np.diag(pair["diagonal"]))
    return covariance, INCIDENCE @ covariance @ INCIDENCE.T + pair["psi2"] * np.eye(7)


@pytest.mark.parametrize("row", range(24))
def test_the_elbo_is_the_dense_one_at_its_maximum(pairs, found, row):
    pair, ours = take(pairs, row), take(found, row)
    (of_beta, prior), counts = prior_of_theta(pair), pair["counts"][PRESENT]
    offset = (pair["offset"] + pair["baseline"] @ SUBGROUPS)[PRESENT]
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(ours["site_precision"][PRESENT]))
    mean = covariance @ ours["site_linear"][PRESENT]
    rate, ratio = np.exp(offset + mean + np.diag(covariance) / 2), np.linalg.solve(prior, covariance)
    divergence = (np.trace(ratio) + mean @ np.linalg.solve(prior, mean) - 7 - np.linalg.slogdet(ratio)[1]) / 2
    assert not ours["unsettled"]
    assert ours["elbo"] == pytest.approx(
        (counts * (offset + mean) - rate).sum() - divergence, rel=1e-9, abs=1e-6
    )
    slope = counts - rate - np.linalg.solve(prior, mean)
    assert slope @ covariance @ slope < 1e-3
    np.testing.assert_allclose(ours["site_precision"][PRESENT], rate, rtol=0.05, atol=0.01)

    gain = of_beta @ INCIDENCE.T @ np.linalg.inv(prior)
    spread = ours["beta_spread"]
    np.testing.assert_allclose(ours["beta_mean"], gain @ mean, atol=1e-6)
    expected = of_beta - gain @ (prior - covariance) @ gain.T
    np.testing.assert_allclose(spread.T @ spread + np.diag(ours["own_variance"]), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "step"), [("baseline", np.array([1e-3, 0])), ("psi2", 1e-5)])
def test_the_slopes_are_those_of_the_maximised_elbo(pairs, found, name, step):
    up, down = (map_units(approximate, pairs | {name: pairs[name] + sign * step}, SHARED) for sign in (1, -1))
    slope = found[f"{name}_slope"].reshape(24, -1)[:, 0]
    np.testing.assert_allclose(
        slope[12:], (up["elbo"] - down["elbo"])[12:] / (2 * np.max(step)), rtol=0.01, atol=0.05
    )


def test_each_route_of_the_e_step_gives_the_kernels_results(pairs):
    """An effect in one condition is fitted a condition at a time, and a wide pattern with shared loadings."""
    genes = Genes(pairs["counts"], pairs["offset"], SUBGROUPS, pairs["baseline"], pairs["psi2"], np.zeros(24))
    patterns = [
        Pattern("specific", np.array([[0, -0.7, 0, 0]]), np.zeros(4)),
        Pattern("wide", pairs["loadings"][0], pairs["diagonal"][0]),
    ]
    prior, listed = Prior.of(4, patterns, [0.5, 5]), Pairs.grid(np.arange(24)[::-1], np.arange(1, 5))
    pattern, tight = prior.pattern[listed.component], 1e-16
    units = take(pairs, listed.gene) | {
        "loadings": prior.loadings[pattern],
        "diagonal": prior.diagonals[pattern],
        "scale": prior.scale[listed.component],
    }
    plain = map_units(approximate, units, SHARED | {"settled": np.float64(tight)})
    names = {*SUMS, "pull", "information", "site_linear", "beta_mean", "beta_spread", "own_variance"}
    for name, values in expect(genes, prior, listed, sorted(names - {"unsettled"}), settled=tight).items():
        np.testing.assert_allclose(values, plain[name], rtol=1e-6, atol=1e-6, err_msg=name)


def test_the_declaration_is_the_model_in_other_variables(pairs, found):
    """With its Jacobian, the density of `standard` must integrate to the likelihood under the plain model."""
    pair, random = take(pairs, 8), np.random.default_rng(1)
    sites = Sites(found["site_precision"][8:9], found["site_linear"][8:9])
    offset, prior = pair["offset"] + pair["baseline"] @ SUBGROUPS, prior_of_theta(pair)[1]
    shared = np.sqrt(pair["scale"]) * pair["loadings"][None], pair["scale"] * pair["diagonal"][None]
    theta = random.multivariate_normal(np.zeros(7), prior, 400_000)
    plain = stats.poisson.pmf(pair["counts"][PRESENT], np.exp(offset[PRESENT] + theta)).prod(axis=1)

    def declared(standard):
        arguments = pair["counts"], offset, pair["psi2"], sites, np.ones(1), *shared
        return log_density(gene, arguments, {}, {"standard": standard, "component": 0})[0], effects_at(
            standard, pair["psi2"], sites, *shared
        ).theta

    standard = random.normal(size=(100_000, 14))
    with double_precision():
        density, effects = jax.device_get(jax.jit(jax.vmap(declared))(standard))
    weights = np.exp(density - stats.norm.logpdf(standard).sum(axis=1))
    assert (
        abs(weights.mean() - plain.mean())
        < 4 * np.hypot(stats.sem(weights), stats.sem(plain))
        < 0.03 * plain.mean()
    )
    np.testing.assert_allclose(
        weights @ effects[:, 0][:, PRESENT] / weights.sum(), plain @ theta / plain.sum(), atol=0.015
    )


@pytest.mark.parametrize(("rank", "added"), [(1, 0), (2, 0.01), (4, 0), (0, 1)])
def test_any_covariance_is_kept_exactly(rank, added):
    loadings = np.random.default_rng(rank).normal(size=(rank, 4))
    covariance = loadings.T @ loadings + added * np.eye(4)
    pattern = from_covariance("given", covariance)
    assert len(pattern.loadings) == min(max(rank, 1), 3)
    np.testing.assert_allclose(
        pattern.loadings.T @ pattern.loadings + np.diag(pattern.diagonal), covariance, atol=1e-6
    )
