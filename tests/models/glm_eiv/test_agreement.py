"""All six backends on one simulated screen."""

import functools

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import countzoo as cz
from tests.models.glm_eiv.cases import draw_pair, labelled_log_joint, screen

pytestmark = pytest.mark.filterwarnings("ignore:The variational approximation is poor")

PAIRS = {f"pair{seed}": draw_pair(seed) for seed in range(8)}
DISPERSION = 0.1


@functools.cache
def fitted(backend):
    fit = cz.fit(*screen(PAIRS, gene_dispersion=DISPERSION), backend)
    assert (fit.results()["status"] == "ok").all()
    return fit


def gaps(backend, other):
    """For every parameter: the difference in standard errors, and the log ratio of those."""
    one, two = (fitted(name).estimates()["parameters"].dropna() for name in (backend, other))
    return ((one["estimate"] - two["estimate"]) / two["se"]).abs(), np.log(one["se"] / two["se"]).abs()


def least_ess(backend):
    return fitted(backend).results()["ess_bulk"].min()


@pytest.mark.slow
def test_laplace_on_the_enumerated_declaration_is_em():
    difference, ratio = gaps("laplace", "em")
    assert difference.max() < 1e-3
    assert ratio.max() < 1e-4


def test_mcem_is_em_within_its_own_error():
    difference, ratio = gaps("mcem", "em")
    assert 0 < fitted("mcem").results()["mc_error"].max() < 0.1
    assert (difference.groupby("feature").max().to_numpy() < 3 * fitted("mcem").results()["mc_error"]).all()
    assert ratio.max() < 0.05


@pytest.mark.slow
def test_gibbs_is_nuts_within_monte_carlo_error():
    error = np.sqrt(1 / least_ess("gibbs") + 1 / least_ess("nuts"))
    difference, ratio = gaps("gibbs", "nuts")
    assert difference.max() < 4 * error
    assert ratio.max() < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["gibbs", "nuts", "svi"])
def test_the_posterior_is_around_the_maximum(backend):
    # With some 200 perturbed cells, a mean is about 1 / sqrt(200) standard errors from the mode.
    error = 1 / np.sqrt(1000 if backend == "svi" else least_ess(backend))
    difference, ratio = gaps(backend, "em")
    assert difference.max() < 1 / np.sqrt(200) + 4 * error
    assert ratio.max() < 4 * error
    results = fitted(backend).results()
    assert results["p_value"].isna().all()
    assert (results["fdr"] < 1e-6).all()


@pytest.mark.parametrize("backend", ["em", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_arviz_gets_probabilities_and_a_summed_out_likelihood(backend):
    tree = fitted(backend).to_arviz("pair3:pair3", log_likelihood=True, probabilities=True)
    draws = tree["posterior"].dataset.squeeze("feature").stack(sample=("chain", "draw"))
    pointwise = tree["log_likelihood"]["gene_guide"].squeeze("feature").stack(sample=("chain", "draw"))
    memberships = []
    for index in range(0, draws.sizes["sample"], 10):
        values = {name: site.to_numpy()[..., index] for name, site in draws.items()}
        joint = labelled_log_joint(values, *PAIRS["pair3"][:2], DISPERSION)
        np.testing.assert_allclose(pointwise[:, index], logsumexp(joint, axis=0), rtol=1e-5)
        memberships.append(softmax(joint, axis=0)[1])
    probabilities = tree["probabilities"]["perturbed"].squeeze("feature").sel(value=1)
    np.testing.assert_allclose(probabilities, np.mean(memberships, axis=0), atol=0.03)
    assert ((probabilities > 0.5) == PAIRS["pair3"][2]).mean() > 0.95
