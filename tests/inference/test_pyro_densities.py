"""Three models written anew in Pyro, from torch's distributions alone, against their NumPyro declarations."""

from pathlib import Path

import jax
import numpy as np
import pytest

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.engine.chunks import take
from countzoo.inference.density import kernel_inputs

pyro = pytest.importorskip("pyro", reason="needs the pyro extra: make pyro")

import pyro.distributions as dist  # noqa: E402
import torch  # noqa: E402
from pyro.infer.mcmc.util import initialize_model  # noqa: E402
from pyro.ops.integrator import potential_grad  # noqa: E402

from countzoo.inference.pyro.bridge import potential_of_one  # noqa: E402

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def tensor(values):
    return torch.tensor(np.asarray(values, float))


def negative_binomial(log_mean, dispersion):
    return dist.NegativeBinomial(1 / dispersion, logits=log_mean + dispersion.log())


def nb_glm(counts, log_size, weights, dispersion, design, dispersion_sd, effect_mixture):
    dispersion = pyro.sample("dispersion", dist.LogNormal(tensor(dispersion).log(), tensor(dispersion_sd)))
    coef = pyro.sample("coef", dist.Normal(torch.zeros(design.shape[1]), 1).to_event(1).mask(False))
    *by_term, centres = map(tensor, effect_mixture)
    for term, (members, log_weights, scales) in enumerate(zip(*by_term, strict=True)):
        own = coef[members > 0]
        normals = dist.Normal(centres[:, members > 0], scales[:, None]).to_event(1)
        pyro.sample(
            f"term{term}", dist.MixtureSameFamily(dist.Categorical(logits=log_weights), normals), obs=own
        )
    with pyro.plate("sample", len(counts)), pyro.poutine.scale(scale=tensor(weights)):
        log_mean = tensor(log_size) + tensor(design) @ coef
        pyro.sample("counts", negative_binomial(log_mean, dispersion), obs=tensor(counts))


def background(counts, observed, modules, sources, shares, **_):
    """Gamma is integrated out by another route: each count is predicted from the probe's earlier ones."""
    groups = modules.shape[1], sources.shape[1]
    level = pyro.sample("level", dist.LogNormal(0.0, 10.0).expand(groups).to_event(2))
    spread = pyro.sample("spread", dist.LogNormal(np.log(0.1), 2.0).expand(groups).to_event(2))
    weight = pyro.sample("weight", dist.Exponential(1.0).expand([len(sources)]).to_event(1))
    module, counts, observed = modules.argmax(axis=1), tensor(counts), tensor(observed)
    with pyro.plate("probe", len(counts)):
        for source, share in enumerate(shares):
            rois = np.flatnonzero(sources[:, source])
            shape = 1 / spread[module, source]
            rate = shape / level[module, source]
            for roi in rois:
                alpha, seen = share * weight[roi] / weight[rois].sum(), observed[:, roi]
                pyro.sample(
                    f"roi{roi}", dist.GammaPoisson(shape, rate / alpha).mask(seen > 0), obs=counts[:, roi]
                )
                shape, rate = shape + seen * counts[:, roi], rate + seen * alpha


@pyro.infer.config_enumerate
def glm_eiv(gene, guide, offsets, covariates, vagueness, **_):
    """Negative binomial gene counts of known dispersion, and Poisson guide counts with background reads."""
    pi = torch.sigmoid(pyro.sample("pi_logit", dist.Logistic(0.0, tensor(vagueness)))) / 2
    zeros = torch.zeros(len(covariates) + 1)
    gene_coef = pyro.sample("gene_coef", dist.Normal(zeros, tensor(vagueness * gene["coef_sd"])).to_event(1))
    guide_coef = pyro.sample(
        "guide_coef", dist.Normal(zeros, tensor(vagueness * guide["coef_sd"])).to_event(1)
    )
    with pyro.plate("cell", covariates.shape[1]):
        perturbed = pyro.sample("perturbed", dist.Bernoulli(pi))
        gene_eta, guide_eta = (
            tensor(offsets[name]) + coef[:-1] @ tensor(covariates) + coef[-1] * perturbed
            for name, coef in (("gene", gene_coef), ("guide", guide_coef))
        )
        pyro.sample(
            "gene", negative_binomial(gene_eta, tensor(gene["dispersion"])), obs=tensor(gene["values"])
        )
        pyro.sample("guide", dist.Poisson(guide_eta.exp()), obs=tensor(guide["values"]))


@pytest.mark.parametrize("written", [nb_glm, background, glm_eiv], ids=lambda model: model.__name__)
def test_pyro_and_numpyro_have_the_same_log_density_and_gradient(written):
    config = read_config(CONFIGS / f"{written.__name__}.toml")
    data = cz.read(config.data.counts, config.data.samples, config.data.features)
    problem = config.model.problem(config.model.prepare(data, bayesian=True))
    units, shared = kernel_inputs(problem, seed=None)
    unit, random = take(units, np.array([0])), np.random.default_rng(0)
    if written is background:
        observed = random.random(unit["data"]["counts"].shape) > 0.1
        unit["data"] |= {"counts": unit["data"]["counts"] * observed, "observed": observed.astype(float)}
    arguments = jax.tree.map(lambda leaf: np.asarray(leaf)[0], unit["data"]) | problem.shared
    example, theirs, transforms, _ = initialize_model(written, model_kwargs=arguments)

    # A position holds the unconstrained sites in the order of their names.
    names = sorted(example)
    start = torch.cat([transforms[name](tensor(problem.start[name][0])).ravel() for name in names])
    size = len(start)
    ours = potential_of_one(unit | {"centre": np.zeros((1, size)), "scale": np.eye(size)[None]}, shared)
    gaps = []
    for spread in (0, 0.1, 0.3, 1):
        position = start + tensor(random.normal(0, spread, size))
        parts = position.split([example[name].numel() for name in names])
        sites = {name: part.reshape(example[name].shape) for name, part in zip(names, parts, strict=True)}
        expected_gradient, expected = potential_grad(theirs, sites)
        gradient, value = potential_grad(lambda state: ours(state["all"]), {"all": position.clone()})
        flat = torch.cat([expected_gradient[name].ravel() for name in names])
        np.testing.assert_allclose(gradient["all"], flat, rtol=1e-7, atol=1e-7, equal_nan=False)
        gaps.append(float(value - expected))
    # The background's multinomial constant was worked out before cells were masked here.
    np.testing.assert_allclose(
        gaps, gaps[0] if written is background else 0, rtol=0, atol=1e-6, equal_nan=False
    )
