"""Discrete latents in a user's own model, against sums written by hand."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from anndata import AnnData
from numpyro import distributions as dist
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import countzoo as cz

COUNTS = np.array([2, 9, 31, 4, 12])
DATA = AnnData(pd.DataFrame({"gene": COUNTS}, list("abcde")))
SHARES, FOLDS = np.array([0.5, 0.3, 0.2]), np.array([1.0, 3.0, 9.0])


def three_kinds(counts):
    level = numpyro.sample("level", dist.Normal(1, 1))
    with numpyro.plate("sample", len(counts)):
        kind = numpyro.sample("kind", dist.Categorical(jnp.asarray(SHARES)))
        numpyro.sample("counts", dist.Poisson(jnp.exp(level) * jnp.asarray(FOLDS)[kind]), obs=counts)


def with_a_switch(counts):
    """One discrete latent outside the plate, on which all the others depend."""
    level = numpyro.sample("level", dist.Normal(1, 1))
    switch = numpyro.sample("switch", dist.Bernoulli(0.4))
    with numpyro.plate("sample", len(counts)):
        high = numpyro.sample("high", dist.Bernoulli(0.3 + 0.4 * switch))
        numpyro.sample("counts", dist.Poisson(jnp.exp(level + 1.5 * high)), obs=counts)


def log_joint(level):
    return np.log(SHARES) + stats.poisson.logpmf(COUNTS[:, None], np.exp(level) * FOLDS)


def fitted(declaration, backend="laplace"):
    return cz.fit(cz.models.Custom(declaration=declaration, effect="level"), DATA, backend)


def test_a_categorical_latent_is_summed_out_and_recovered():
    fit = fitted(three_kinds)
    level = fit.results()["log2_fc"][0] * np.log(2)
    best = optimize.minimize_scalar(
        lambda at: -stats.norm.logpdf(at, 1) - logsumexp(log_joint(at), axis=1).sum(), (1, 1.3)
    )
    assert level == pytest.approx(best.x, abs=1e-6)

    tree = fit.to_arviz(log_likelihood=True, probabilities=True)
    np.testing.assert_allclose(
        tree["probabilities"]["kind"][0], softmax(log_joint(level), axis=1), atol=1e-10
    )
    expected = [logsumexp(log_joint(float(draw)), axis=1) for draw in tree["posterior"]["level"][0, :20, 0]]
    np.testing.assert_allclose(tree["log_likelihood"]["counts"][0, :20, 0], expected)


def test_dependent_latents_equal_the_brute_force_sum():
    fit = fitted(with_a_switch)
    states = np.array(list(itertools.product([0, 1], repeat=1 + len(COUNTS))))
    switch, high = states[:, :1], states[:, 1:]

    def joint(level):
        cells = stats.bernoulli.logpmf(high, 0.3 + 0.4 * switch)
        cells += stats.poisson.logpmf(COUNTS, np.exp(level + 1.5 * high))
        return stats.norm.logpdf(level, 1) + stats.bernoulli.logpmf(switch[:, 0], 0.4) + cells.sum(axis=1)

    level = fit.results()["log2_fc"][0] * np.log(2)
    assert logsumexp(joint(level + 1e-4)) == pytest.approx(logsumexp(joint(level - 1e-4)), abs=1e-8)
    found = fit.to_arviz(probabilities=True)["probabilities"]
    np.testing.assert_allclose(
        np.r_[found["switch"][:, 1], found["high"][0, :, 1]], softmax(joint(level)) @ states
    )
    tree = fit.to_arviz(log_likelihood=True)
    level = float(tree["posterior"]["level"].to_numpy().ravel()[0])
    own = stats.poisson.logpmf(COUNTS, np.exp(level + 1.5 * high))
    given_the_others = logsumexp(joint(level)) - logsumexp(joint(level)[:, None] - own, axis=0)
    np.testing.assert_allclose(tree["log_likelihood"]["counts"].to_numpy()[0, 0].ravel(), given_the_others)


@pytest.mark.slow
def test_under_nuts_the_probabilities_are_averaged_over_the_draws():
    tree = fitted(three_kinds, "nuts").to_arviz(probabilities=True)
    draws = tree["posterior"]["level"].to_numpy().ravel().astype(float)
    expected = np.mean([softmax(log_joint(draw), axis=1) for draw in draws], axis=0)
    np.testing.assert_allclose(tree["probabilities"]["kind"][0], expected, atol=1e-9)
