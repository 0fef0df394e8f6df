"""A gene's baseline and noise integrated out: the kernel and the declaration against a sum over a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import gammaln, logsumexp

from countzoo.engine.chunks import map_units, take
from countzoo.engine.runtime import double_precision
from countzoo.models.mash.declaration import Unknowns, effects_at, gene
from countzoo.models.mash.marginal_likelihood import BASELINE_SD, Nuisance, integrate
from countzoo.models.mash.normal_approximation import Sites

SUBGROUPS = np.array([[1.0, 1, 0], [0, 0, 1]])
COUNTS = np.array([[25.0, 70, 12], [38, 55, 0], [30, 81, 19]])
OFFSET = np.array([[0.1, 0, -0.1], [0, 0.1, -np.inf], [0, 0, 0.2]])
BASELINE, NOISE_PRIOR, SCALES = np.array([3.6, 2.9]), np.array([-3.5, 1.0]), np.array([0, 0.6])
LOADINGS = np.array([[0.0, 1, 0]])


@pytest.fixture(scope="module")
def found():
    """Under the null, and under an effect in the second condition."""
    shared = {
        "counts": COUNTS,
        "offset": OFFSET,
        "baseline": BASELINE,
        "noise_prior": NOISE_PRIOR,
        "subgroups": SUBGROUPS,
        "loadings": LOADINGS,
        "diagonal": np.zeros(3),
        "settled": np.float64(1e-6),
    }
    return map_units(integrate, {"scale": SCALES}, shared)


def exact(scale):
    """The log marginal likelihood, and the effect's mean and sd."""
    step, log_psi2 = 0.02, np.linspace(-8, 1.5, 40)
    level = np.arange(-3, 3, step)
    noise = stats.norm.pdf(level[:, None] - level, scale=np.exp(log_psi2 / 2)[:, None, None])
    poisson = stats.poisson.pmf(COUNTS[..., None], np.exp((OFFSET + BASELINE @ SUBGROUPS)[..., None] + level))
    first, second, third = np.einsum("tcu,puv->tcpv", poisson, noise / noise.sum(axis=1, keepdims=True)).prod(
        0
    )
    shift, effect = stats.norm.pdf(level, scale=BASELINE_SD) * step, level - level[:, None]
    prior = stats.norm.pdf(effect, scale=np.sqrt(scale)) * step if scale else np.eye(len(level))
    weights = stats.norm.pdf(log_psi2, *NOISE_PRIOR) * np.diff(log_psi2)[0] * (third @ shift)
    joint = np.einsum("p,pa,pb->ab", weights, first * shift, second) * prior
    mean = (joint * effect).sum() / joint.sum()
    return np.log(joint.sum()), mean, np.sqrt((joint * (effect - mean) ** 2).sum() / joint.sum())


@pytest.mark.parametrize("row", range(2))
def test_the_kernel_is_near_the_integral(found, row):
    ours, (marginal, mean, sd) = take(found, row), exact(SCALES[row])
    assert not ours["unsettled"]
    assert ours["elbo"] - gammaln(COUNTS + 1).sum() == pytest.approx(marginal, abs=0.15)
    assert ours["beta_mean"][1] == pytest.approx(mean, abs=0.1 * sd + 1e-9)
    assert np.linalg.norm(ours["beta_spread"][:, 1]) == pytest.approx(sd, rel=0.1)


def test_the_declaration_integrates_to_it(found):
    """By importance sampling of `standard`, with an even mixture of the two components."""
    sites = Sites(found["site_precision"], found["site_linear"])
    unknowns = Unknowns(NOISE_PRIOR, SUBGROUPS, Nuisance(*(found[name] for name in Nuisance._fields)))
    prior = np.sqrt(SCALES)[:, None, None] * LOADINGS, np.zeros((2, 3)), unknowns
    given = COUNTS, OFFSET + BASELINE @ SUBGROUPS, np.nan, sites, np.full(2, 0.5), *prior

    def declared(standard, component):
        arguments = jax.tree.map(jnp.asarray, given)
        density = log_density(gene, arguments, {}, {"standard": standard, "component": component})[0]
        return density, effects_at(standard, *arguments[2:4], *arguments[5:]).beta[component, 1]

    standard = np.random.default_rng(0).normal(0, 1.1, (2, 40_000, 16))
    with double_precision():
        both = jax.jit(jax.vmap(jax.vmap(declared, (0, None))))
        densities, effects = jax.device_get(both(standard, np.arange(2)))
    log_weights = densities - stats.norm.logpdf(standard, scale=1.1).sum(axis=2) - np.log(0.5)
    for scale, logs, effect in zip(SCALES, log_weights, effects, strict=True):
        marginal, mean, _ = exact(scale)
        assert logsumexp(logs) - np.log(len(logs)) == pytest.approx(marginal, abs=0.03)
        assert np.average(effect, weights=np.exp(logs - logs.max())) == pytest.approx(mean, abs=0.01)
