"""Effects that depend on discrete latents, against quadrature."""

import anndata
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import countzoo as cz
from countzoo.results.table import LOG2

TREATED = np.repeat([0.0, 1.0], 4)
COUNTS = np.random.default_rng(0).poisson(100 * np.array([8, 4, 1, 1.25]) ** TREATED[:, None])


def spike_and_slab(counts, treated):
    baseline, slab = numpyro.sample("baseline", dist.Normal(4, 3)), numpyro.sample("slab", dist.Normal(0, 2))
    log_fc = numpyro.deterministic("log_fc", numpyro.sample("changed", dist.Bernoulli(0.3)) * slab)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", dist.Poisson(jnp.exp(baseline + log_fc * treated)), obs=counts)


def as_a_vector(counts, treated):
    """The same model, in a form that enumeration could not broadcast."""
    slab = numpyro.sample("slab", dist.Normal(jnp.array([4.0, 0]), jnp.array([3.0, 2])).to_event(1))
    coef = slab * jnp.array([1, numpyro.sample("changed", dist.Bernoulli(0.3))])
    numpyro.deterministic("log_fc", coef[1])
    design = jnp.column_stack([jnp.ones(len(counts)), treated])
    numpyro.sample("counts", dist.Poisson(jnp.exp(design @ coef)), obs=counts)


def exact(counts):
    """The probability of no change, and the effect's mean and sd."""
    baseline, effect = np.linspace(4, 5.2, 241)[:, None], np.linspace(-1, 3, 801)

    def joint(effect):
        rates = np.exp(baseline[..., None] + effect[:, None] * TREATED)
        return logsumexp(
            stats.poisson.logpmf(counts, rates).sum(-1) + stats.norm.logpdf(baseline, 4, 3), axis=0
        )

    changed = joint(effect) + np.log(0.3 * stats.norm.pdf(effect, 0, 2) * 0.005)
    weights, values = softmax(np.r_[joint(np.zeros(1)) + np.log(0.7), changed]), np.r_[0, effect]
    mean = weights @ values
    return weights[0], mean, np.sqrt(weights @ (values - mean) ** 2)


def fitted(declaration, backend="laplace", effect="log_fc"):
    model = cz.models.Custom(declaration=declaration, effect=effect, shared={"treated": TREATED})
    return cz.fit(model, anndata.AnnData(COUNTS), backend)


@pytest.mark.parametrize(
    ("declaration", "backend"),
    [
        (spike_and_slab, "laplace"),
        (as_a_vector, "laplace"),
        pytest.param(spike_and_slab, "nuts", marks=pytest.mark.slow),
        pytest.param(spike_and_slab, "svi", marks=pytest.mark.slow),
    ],
)
def test_a_spike_and_slab_has_its_posterior(declaration, backend, tmp_path):
    fit = fitted(declaration, backend)
    null, mean, sd = np.array([exact(counts) for counts in COUNTS.T]).T
    table = fit.results()
    assert (table["status"] == "ok").all()
    np.testing.assert_allclose(table["prob_null"], null, atol=0.01)
    np.testing.assert_allclose(table["log2_fc"] * LOG2, mean, atol=0.01)
    np.testing.assert_allclose(table["se"] * LOG2, sd, atol=0.006)
    assert (table["fdr"][:2] < 0.001).all()
    assert table["fdr"][2] > 0.2

    fit.save(tmp_path / "fit")
    tree = cz.load(tmp_path / "fit", declaration=declaration).to_arviz(probabilities=True)
    np.testing.assert_allclose(tree["posterior"]["changed"].mean(["chain", "draw"]), 1 - null, atol=0.01)
    np.testing.assert_allclose(tree["probabilities"]["changed"][:, 0], null, atol=0.03)


def test_an_effect_may_count_the_latents_of_the_samples():
    def outliers(counts, treated):
        level = numpyro.sample("level", dist.Normal(np.log(100), 1e-4))
        with numpyro.plate("sample", len(counts)):
            high = numpyro.sample("high", dist.Bernoulli(0.4))
            numpyro.sample("counts", dist.Poisson(jnp.exp(level + 0.2 * high)), obs=counts)
        numpyro.deterministic("how_many", high.sum())

    high, low = (
        share * stats.poisson.pmf(COUNTS[:, 2:], rate) for share, rate in [(0.4, 122.14), (0.6, 100)]
    )
    chance, table = high / (high + low), fitted(outliers, effect="how_many").results()[2:]
    np.testing.assert_allclose(table["log2_fc"] * LOG2, chance.sum(axis=0), atol=0.12)
    np.testing.assert_allclose(table["se"] * LOG2, np.sqrt((chance * (1 - chance)).sum(axis=0)), rtol=0.1)


def test_latents_of_the_samples_that_act_together_are_refused_by_name():
    def together(counts, treated):
        level = numpyro.sample("level", dist.Normal(5, 1))
        with numpyro.plate("sample", len(counts)):
            high = numpyro.sample("high", dist.Bernoulli(0.4))
            numpyro.sample("counts", dist.Poisson(jnp.exp(level + high.mean())), obs=counts)

    with pytest.raises(cz.InputError, match="'high' cannot be summed out"):
        fitted(together, effect="level")
