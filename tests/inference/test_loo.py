"""Leave-one-out of models with latents for single observations, against quadrature in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from anndata import AnnData
from numpyro import plate, sample
from numpyro.distributions import Bernoulli, Gamma, LogNormal, MultivariateNormal, Normal, Poisson
from scipy import special, stats

import countzoo as cz
from countzoo.checks.ranking import rank
from countzoo.engine.chunks import Execution, executing
from countzoo.inference.local_latents import NotIntegrable
from countzoo.inference.marginal import integrated_log_likelihood, marginal_inputs
from countzoo.protocol import Problem
from tests.checks.test_ranking import example, experiment

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

COUNTS = np.array([0, 1, 7, 60, 900, 100_000])
LEVEL, SD = 3.0, 1.5
slow, long = (partial(pytest.param, marks=mark) for mark in (pytest.mark.slow, pytest.mark.long))


def poisson_lognormal(counts, level, sd):
    """Log probabilities on a fine grid of log rates around each count; the last axis is the count."""
    level, sd, columns = np.asarray(level)[..., None], np.asarray(sd)[..., None], []
    for count in counts:
        reach = 9 / np.sqrt(count) if count > 30 else 16
        grid, step = np.linspace(-reach, min(reach, 5), 150 if count > 30 else 1500, retstep=True)
        grid += np.log(count + 0.5)
        terms = stats.poisson.logpmf(count, np.exp(grid)) - ((grid - level) / sd) ** 2 / 2
        columns.append(special.logsumexp(terms, axis=-1) + np.log(step / sd[..., 0] / np.sqrt(2 * np.pi)))
    return np.stack(columns, axis=-1)


def written(counts, form):
    level, size = sample("level", Normal(4, 3)), len(counts)
    if form == "unit's switch":
        level += sample("switch", Bernoulli(0.3))
    match form:
        case "expand" | "unit's switch":
            with plate("library", size):
                noise = SD * sample("z", Normal().expand([size]))
        case "to_event":
            noise = jnp.log(sample("z", LogNormal(jnp.zeros(size), SD).to_event(1)))
        case "sample_shape":
            noise = SD * sample("z", Normal(), sample_shape=(size,))[::-1]
        case "centred":
            noise = sample("z", Normal(level, SD).expand([size])) - level
        case "gamma":
            noise = jnp.log(sample("z", Gamma(0.5, 0.5).expand([size])))
        case "two":
            noise = sample("z", Normal().expand([size, 2]).to_event(2)) @ (SD * jnp.array([0.6, 0.8]))
        case "chain":
            parent = sample("parent", Normal(0, 0.6 * SD).expand([size]))
            noise = sample("z", Normal(parent, 0.8 * SD))
        case "one alone":
            noise = jnp.zeros(size).at[-1].set(sample("z", Normal(0, SD)))
        case "own switch":
            with plate("library", size):
                noise = sample("z", Normal(sample("switch", Bernoulli(0.3)), SD))
        case "three":
            noise = sample("z", Normal().expand([3, size])).sum(axis=0)
        case "correlated":
            noise = sample("z", MultivariateNormal(jnp.zeros(size), jnp.eye(size) + 0.5))
        case "walk":
            noise = sample("z", Normal().expand([size])).cumsum()
        case "pairs":
            noise = sample("z", Normal().expand([size // 2])).repeat(2)
    with plate("library", size):
        sample("counts", Poisson(jnp.exp(level + noise)), obs=counts)


def at_one_draw(function, form):
    problem = Problem(partial(written, form=form), np.array(["gene"]), {"counts": COUNTS[None] * 1.0}, {})
    with executing(Execution()):
        model = numpyro.handlers.seed(problem.declaration, 0)
        sites = numpyro.handlers.trace(model).get_trace(COUNTS)
        draws = {name: np.asarray(site["value"], float) for name, site in sites.items()}
        draws = jax.tree.map(lambda value: value[None, None, None], draws | {"level": np.array(LEVEL)})
        return function(problem, draws, np.arange(1))


@pytest.mark.parametrize(
    "form",
    ["to_event", "gamma", "own switch"]
    + [slow(form) for form in ("centred", "unit's switch")]
    + [long(form) for form in ("expand", "sample_shape", "chain", "two", "one alone")],
)
def test_the_latents_are_integrated_out_however_they_are_written(form):
    exact = poisson_lognormal(COUNTS, LEVEL, SD)
    off, on = np.log(0.7), np.log(0.3)
    raised = poisson_lognormal(COUNTS, LEVEL + 1, SD)
    if form == "gamma":
        exact = stats.nbinom.logpmf(COUNTS, 0.5, 0.5 / (0.5 + np.exp(LEVEL)))
    elif form == "one alone":
        exact[:-1] = stats.poisson.logpmf(COUNTS[:-1], np.exp(LEVEL))
    elif form == "own switch":
        exact = np.logaddexp(off + exact, on + raised)
    elif form == "unit's switch":
        off, on = off + exact.sum(), on + raised.sum()
        exact = np.logaddexp(off, on) - np.logaddexp(off - exact, on - raised)
    found = at_one_draw(integrated_log_likelihood, form)["counts"]
    np.testing.assert_allclose(found[0, 0, 0], exact, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("form", "reason"),
    [("correlated", "ties those"), slow("three", "more than 2"), slow("walk", "several observations")],
)
def test_latents_that_cannot_be_integrated_out_are_named(form, reason):
    with pytest.raises(NotIntegrable, match=f"'z'.*{reason}"):
        at_one_draw(partial(marginal_inputs, seed=None), form)


def noisy(counts, members):
    level, sd = sample("level", Normal(4, 3)), sample("sd", LogNormal(-1, 0.5))
    noise = sample("z", Normal().expand([len(counts) // members])).repeat(members)
    sample("counts", Poisson(jnp.exp(level + sd * noise)), obs=counts)


def grid_around(counts):
    axes = np.log(counts.mean()) + np.linspace(-3, 3, 91), np.linspace(-3.2, 1.2, 25)
    level, log_sd = (each.ravel() for each in np.meshgrid(*axes))
    return level, np.exp(log_sd), stats.norm.logpdf(level, 4, 3) + stats.norm.logpdf(log_sd, -1, 0.5)


def leave_one_out(counts, backend, members=1):
    """Whatever the fit's own verdict: its draws need only be a start."""
    model = cz.models.Custom(declaration=partial(noisy, members=members), effect="level")
    fit = cz.fit(model, AnnData(counts.T), backend)._data
    view, rows = fit.features(), np.arange(len(counts))
    with fit.computing():
        return fit.backend.leave_one_out(view, view.draws(rows), rows, counts.shape[1])


@pytest.mark.parametrize("backend", [slow("nuts"), long("laplace"), long("svi")])
def test_it_matches_exact_leave_one_out(backend):
    counts = np.array([[0, 2, 0, 1, 5, 0, 1, 3], [210, 340, 150, 280, 2600, 190, 260, 310]])
    exact = []
    for gene in counts:
        level, sd, prior = grid_around(gene)
        terms = poisson_lognormal(gene, level, sd)
        joint = prior + terms.sum(axis=1)
        exact.append(special.logsumexp(joint) - special.logsumexp(joint[:, None] - terms, axis=0))
    found = leave_one_out(counts, backend)
    np.testing.assert_allclose(found.elpd, exact, atol=0.2)
    np.testing.assert_allclose(found.elpd.sum(axis=1), np.sum(exact, axis=1), atol=0.35)
    assert found.refitted[1, 4] and not found.unreliable.any()


@pytest.mark.long
def test_with_a_latent_for_each_pair_an_estimate_is_right_or_unreliable():
    random, pair = np.random.default_rng(0), np.arange(12) // 2
    counts = random.poisson(
        np.c_[[3, 20, 100, 500, 3000, 20_000]] * random.lognormal(0, 0.4, (6, 6))[:, pair]
    )
    found = leave_one_out(counts, "nuts", members=2)
    trusted = ~found.unreliable.any(axis=1)
    assert trusted[0] and found.unreliable[-1].all()
    for gene, elpd in zip(counts[trusted], found.elpd[trusted], strict=True):
        (level, sd, prior), rates = grid_around(gene), np.log(gene.mean()) + np.linspace(-7, 4, 2000)
        normal = stats.norm.pdf(rates, level[:, None], sd[:, None])
        each = stats.poisson.pmf(gene[:, None], np.exp(rates))
        both, other = (
            np.log(normal @ x.T + 1e-300) for x in (each[::2] * each[1::2], each[np.arange(12) ^ 1])
        )
        joint = prior + both.sum(axis=1)
        exact = special.logsumexp(joint) - special.logsumexp(joint[:, None] - both[:, pair] + other, axis=0)
        assert elpd.sum() == pytest.approx(exact.sum(), abs=0.5)


@pytest.mark.long
def test_a_mixed_models_level_with_one_sample_is_integrated_out():
    random, donor = np.random.default_rng(1), np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 4, 5])
    counts = random.poisson(
        300 * random.lognormal(0, 0.5, (30, 6))[:, donor] * random.gamma(50, 0.02, (30, 13))
    )
    data = experiment(counts, donor=[f"d{each}" for each in donor], time=list("ab" * 7)[:13])
    fit = cz.fit(cz.models.NBMixed(design="~ time + (1 | donor)"), data)._data
    view, rows = fit.features(), np.arange(1)
    with fit.computing():
        draws = {name: values[:, :1, :1] for name, values in view.draws(rows).items()}
        found = integrated_log_likelihood(view.problem, draws, rows)["counts"][0, 0, 0]
        sites = {name: values[0, 0, 0].astype(float) for name, values in draws.items()}
        model = numpyro.handlers.substitute(view.problem.declaration, sites)
        own = jax.tree.map(lambda values: values[0], view.problem.units)
        trace = numpyro.handlers.trace(model).get_trace(**own, **view.problem.shared)
        mean, exact = (
            np.asarray(trace["counts"]["fn"].mean),
            np.array(trace["counts"]["fn"].log_prob(counts[0])),
        )
        effects = np.asarray(trace["effects"]["value"])
    z, shape = np.linspace(-8, 8, 4001)[:, None], 1 / sites["cv"] ** 2
    means = mean[-2:] * np.exp(sites["scale"] * z - effects[-2:])
    terms = stats.nbinom.logpmf(counts[0, -2:], shape, shape / (shape + means)) + stats.norm.logpdf(z)
    exact[-2:] = special.logsumexp(terms, axis=0) + np.log(16 / 4000)
    np.testing.assert_allclose(found, exact, atol=1e-3)


@pytest.mark.long
def test_threshold_norm_is_refused():
    with pytest.raises(cz.InputError, match=r"'norm' cannot be ranked.*'expression'"):
        rank({"norm": cz.fit(*example("threshold_norm"))._data})
