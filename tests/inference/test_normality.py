"""The check of the normal approximation, against posteriors whose moments are known."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from anndata import AnnData
from numpyro import distributions as dist
from numpyro.infer.util import log_density
from scipy import stats

import countzoo as cz
from countzoo.inference.laplace import Laplace, starting_points
from countzoo.numerics.newton import autodiff
from tests.inference.problems import problem

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is far from normal")

SEEN = np.array([0.0, 0.1, 0.3, 1.0, 3.0])
ERROR = 0.2
QUANTILES = (np.arange(4000) + 0.5) / 4000


def spike(seen):
    prior = dist.MixtureSameFamily(dist.Categorical(jnp.full(2, 0.5)), dist.Normal(0, jnp.array([0.01, 1])))
    numpyro.sample("seen", dist.Normal(numpyro.sample("effect", prior), ERROR), obs=seen)


def funnel(seen):
    effect = numpyro.sample("effect", dist.Normal(0, numpyro.sample("tau", dist.LogNormal(-1, 2))))
    numpyro.sample("seen", dist.Normal(effect, ERROR), obs=seen)


def non_centred(seen):
    effect = numpyro.sample("tau", dist.HalfNormal(1)) * numpyro.sample("standard", dist.Normal())
    numpyro.sample("seen", dist.Normal(numpyro.deterministic("effect", effect), ERROR), obs=seen)


def fitted(declaration):
    return Laplace().fit(replace(problem(declaration, SEEN, seen=SEEN), has_priors=True))


def true_factors(mode, prior_sds):
    """The prior is an even mixture of normals, and so the posterior is a mixture of normals too."""
    weights = stats.norm.pdf(SEEN[:, None], 0, np.hypot(prior_sds, ERROR))
    kept = prior_sds**2 / (prior_sds**2 + ERROR**2)
    squares = (kept * SEEN[:, None] - mode.values["effect"][:, None]) ** 2 + kept * ERROR**2
    ratio = np.average(squares, axis=1, weights=weights) ** 0.5 / np.linalg.norm(mode.roots["effect"], axis=1)
    return np.maximum(ratio, 1 / ratio)


@pytest.mark.parametrize(
    ("declaration", "prior_sds", "some_fail"),
    [
        (spike, np.array([0.01, 1]), True),
        (funnel, stats.lognorm.ppf(QUANTILES, 2, scale=np.exp(-1)), True),
        (non_centred, stats.halfnorm.ppf(QUANTILES), False),
    ],
)
def test_the_factor_is_that_by_which_the_standard_error_is_wrong(declaration, prior_sds, some_fail):
    posterior = fitted(declaration)
    truth, found = true_factors(posterior.mode, prior_sds), posterior.diagnostics["se_factor"]
    np.testing.assert_array_equal(posterior.converged, truth < 2)
    np.testing.assert_allclose(found[truth < 2], truth[truth < 2], rtol=0.3)
    assert posterior.converged.all() != some_fail


def gene(counts, treated):
    log_fc = numpyro.sample("log_fc", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal(1))))
    rate = jnp.exp(numpyro.sample("baseline", dist.Normal(4, 3)) + log_fc * treated)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


@pytest.fixture(scope="module")
def collapsing():
    treated = np.repeat([0.0, 1.0], 4)
    counts = np.random.default_rng(0).poisson(50 * np.repeat([4, 1], 20) ** treated[:, None])
    model = cz.models.Custom(declaration=gene, effect="log_fc", shared={"treated": treated})
    with pytest.warns(cz.CountzooWarning):
        return cz.fit(model, AnnData(counts))


def test_a_collapsed_funnel_is_withheld_and_named(collapsing):
    results, diagnosis = collapsing.results(), collapsing.diagnose()
    collapsed = np.linalg.norm(collapsing._data.posterior.mode.roots["log_fc"], axis=1) < 1e-3
    assert (results["se_factor"][collapsed] > 2).any() and (results["status"][collapsed] != "ok").all()
    assert results["se"][collapsed].isna().all() and (results["status"][:20] == "ok").all()
    assert diagnosis.verdict != "good" and "far from normal" in " ".join(diagnosis.warnings)
    assert all(words in " ".join(diagnosis.advice) for words in ('"nuts"', "non-centred"))


def test_the_other_backends_do_not_start_in_the_neck(collapsing):
    fit = collapsing._data
    sds = np.linalg.norm(starting_points(fit.model.problem(fit.state))[0]["root"], axis=2)
    assert sds.min() > 0.01 and sds.max() < 10


def with_a_latent_each(seen):
    """The latents are exact standard normals, so integrating them out leaves `spike`."""
    spike(seen)
    numpyro.sample("latents", dist.Normal().expand([3]).to_event(1))


class Marginal:
    def __init__(self, seen):
        self.marginal = autodiff(
            lambda position: -log_density(spike, (seen,), {}, {"effect": position[0]})[0]
        )


def test_integrated_sites_are_no_obstacle():
    whole = replace(problem(with_a_latent_each, SEEN, seen=SEEN), has_priors=True)
    posterior = Laplace().fit(replace(whole, updates=Marginal, integrated=("latents",)))
    np.testing.assert_allclose(posterior.diagnostics["se_factor"], fitted(spike).diagnostics["se_factor"])
