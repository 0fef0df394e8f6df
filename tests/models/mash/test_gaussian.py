"""The structured normal approximation against dense algebra, and the declaration against both."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from countzoo.models.mash.declaration import effects_at, gene
from countzoo.models.mash.gaussian import approximate
from countzoo.models.mash.patterns import from_covariance
from countzoo.numerics.chunks import map_units, take
from countzoo.numerics.runtime import double_precision

SUBGROUPS = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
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
    return map_units(approximate, pairs, SUBGROUPS)


def prior_of_theta(pair):
    covariance = pair["scale"] * (pair["loadings"].T @ pair["loadings"] + np.diag(pair["diagonal"]))
    return covariance, INCIDENCE @ covariance @ INCIDENCE.T + pair["psi2"] * np.eye(7)


@pytest.mark.parametrize("row", range(24))
def test_the_elbo_is_the_dense_one_at_its_maximum(pairs, found, row):
    pair, ours = take(pairs, row), take(found, row)
    (of_beta, prior), counts = prior_of_theta(pair), pair["counts"][PRESENT]
    offset = (pair["offset"] + pair["baseline"] @ SUBGROUPS)[PRESENT]
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(ours["sites"].precision[PRESENT]))
    mean = covariance @ ours["sites"].linear[PRESENT]
    rate, ratio = np.exp(offset + mean + np.diag(covariance) / 2), np.linalg.solve(prior, covariance)
    divergence = (np.trace(ratio) + mean @ np.linalg.solve(prior, mean) - 7 - np.linalg.slogdet(ratio)[1]) / 2
    assert ours["settled"]
    assert ours["elbo"] == pytest.approx(
        (counts * (offset + mean) - rate).sum() - divergence, rel=1e-9, abs=1e-6
    )
    slope = counts - rate - np.linalg.solve(prior, mean)
    assert slope @ covariance @ slope < 1e-3
    np.testing.assert_allclose(ours["sites"].precision[PRESENT], rate, rtol=0.05, atol=0.01)

    gain = of_beta @ INCIDENCE.T @ np.linalg.inv(prior)
    spread = ours["normal"].beta_spread
    np.testing.assert_allclose(ours["normal"].beta_mean, gain @ mean, atol=1e-6)
    expected = of_beta - gain @ (prior - covariance) @ gain.T
    np.testing.assert_allclose(spread.T @ spread + np.diag(ours["own_variance"]), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "step"), [("baseline", np.array([1e-3, 0])), ("psi2", 1e-5)])
def test_the_slopes_are_those_of_the_maximised_elbo(pairs, found, name, step):
    up, down = (
        map_units(approximate, pairs | {name: pairs[name] + sign * step}, SUBGROUPS) for sign in (1, -1)
    )
    slope = found[f"{name}_slope"].reshape(24, -1)[:, 0]
    np.testing.assert_allclose(
        slope[12:], (up["elbo"] - down["elbo"])[12:] / (2 * np.max(step)), rtol=0.01, atol=0.05
    )


def test_the_declaration_is_the_model_in_other_variables(pairs, found):
    """With its Jacobian, the density of `standard` must integrate to the likelihood under the plain model."""
    pair, sites, random = take(pairs, 8), take(found["sites"], slice(8, 9)), np.random.default_rng(1)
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
