"""The hand-written steps against the declaration, and the declaration against SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from countzoo.engine.chunks import map_units
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.em import EM
from countzoo.models.glm_eiv.declaration import LOG_DISPERSION_SD, Kind, pair
from countzoo.models.glm_eiv.likelihoods import LIKELIHOODS
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.priors.prior import Prior
from countzoo.numerics.newton import autodiff
from countzoo.numerics.noise import substream
from countzoo.protocol import Problem
from tests.models.glm_eiv.cases import draw_pair, log_joint, screen

CELLS, COEF_SD, DISPERSION = 12, 0.7, 0.3


class FromPrior:
    """Tiny pairs whose parameters are drawn from the prior. A kind is written as "poisson inflated".

    A "chosen" gene has a prior of the user's on its effect.
    """

    def __init__(self, gene, guide, count):
        random = np.random.default_rng(1)
        self.words = {"gene": gene.split(), "guide": guide.split()}
        self.kinds = {n: Kind(LIKELIHOODS[w[0]], "free" in w, "inflated" in w) for n, w in self.words.items()}
        self.covariates = np.vstack([np.ones(CELLS), random.normal(size=CELLS)])
        self.offsets = {name: random.normal(0.5, 0.3, CELLS) for name in self.kinds}
        self.priors = []
        for kind in self.kinds.values():
            self.priors += [stats.norm(0, COEF_SD)] * (3 - kind.zero_inflated)
            self.priors += [stats.norm(np.log(DISPERSION), LOG_DISPERSION_SD)] * kind.free_dispersion
        self.priors.append(stats.logistic())
        self.effect_prior = Prior("StudentT(5, 0.4, 0.6)") if "chosen" in gene else None
        if self.effect_prior:
            self.priors[2] = stats.t(5, 0.4 * np.log(2), 0.6 * np.log(2))
        self.positions = np.column_stack([prior.rvs(count, random) for prior in self.priors])

        perturbed = random.random((count, CELLS)) < self._pi(self.positions)
        self.values = {}
        for name, eta, effect, dispersion in self._responses(self.positions):
            eta = eta + (0 if effect is None else effect * perturbed)
            noise = (
                random.gamma(1 / dispersion, dispersion, eta.shape)
                if "negative_binomial" in self.words[name]
                else 1
            )
            counts = random.poisson(np.exp(eta) * noise) * (perturbed if effect is None else 1.0)
            gaussian = "gaussian" in self.words[name]
            self.values[name] = random.normal(eta, np.sqrt(dispersion)) if gaussian else counts.astype(float)

    def run(self, kernel):
        count = len(self.positions)
        prior = {"dispersion": np.full(count, DISPERSION), "coef_sd": np.full(count, COEF_SD)}
        units = {name: prior | {"values": values} for name, values in self.values.items()}
        shared = {"kinds": self.kinds, "offsets": self.offsets, "covariates": self.covariates}
        shared |= {"vagueness": np.float64(1), "effect_prior": self.effect_prior}
        problem = Problem(pair, np.arange(count), units, shared, updates=Pair)
        units, shared = kernel_inputs(problem, seed=0)
        return map_units(kernel, units | {"position": self.positions}, shared, widest=4)

    def log_joint(self, positions):
        responses = [(self.words[n][0], self.values[n], *rest) for n, *rest in self._responses(positions)]
        return log_joint(self._pi(positions), *responses)

    def log_posterior(self, positions):
        prior = sum(prior.logpdf(column) for prior, column in zip(self.priors, positions.T, strict=True))
        return prior + logsumexp(self.log_joint(positions), axis=0).sum(axis=1)

    def _pi(self, positions):
        return expit(positions[:, -1:]) * (1 if self.kinds["guide"].zero_inflated else 0.5)

    def _responses(self, positions):
        columns = iter(positions.T[..., None])
        for name, kind in self.kinds.items():
            eta = self.offsets[name] + sum(next(columns) * row for row in self.covariates)
            effect = None if kind.zero_inflated else next(columns)
            yield name, eta, effect, np.exp(next(columns)) if kind.free_dispersion else DISPERSION


def both_ways(unit, shared):
    density, position = Density(unit, shared), unit["position"]
    sites = density.sites(position)
    declared = autodiff(density.potential)(position)
    pointwise = (
        density.log_likelihood(sites)["gene_guide"],
        density.discrete_probabilities(sites)["perturbed"],
    )
    return declared, pointwise, density.updates().e_step(position)


def slow(*kinds):
    return pytest.param(*kinds, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("gene", "guide"),
    [
        ("negative_binomial", "poisson"),
        ("gaussian free chosen", "poisson inflated"),
        slow("negative_binomial free", "gaussian"),
        slow("poisson", "negative_binomial free inflated"),
        slow("gaussian", "negative_binomial free"),
    ],
)
def test_the_declaration_is_the_sum_by_hand_and_louis_is_its_hessian(gene, guide):
    case = FromPrior(gene, guide, 4)
    (potential, gradient, hessian), (pointwise, probabilities), by_hand = case.run(both_ways)
    joint = case.log_joint(case.positions)
    np.testing.assert_allclose(-potential, case.log_posterior(case.positions), rtol=1e-10)
    np.testing.assert_allclose(pointwise, logsumexp(joint, axis=0), rtol=1e-9)
    np.testing.assert_allclose(probabilities, np.moveaxis(softmax(joint, axis=0), 0, -1), atol=1e-10)
    np.testing.assert_allclose(by_hand.statistics, probabilities[..., 1], atol=1e-10)
    np.testing.assert_allclose(by_hand.gradient, gradient, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(by_hand.information, hessian, rtol=1e-8, atol=1e-9)

    # The potentials may differ by a constant, so two positions are compared.
    case.positions = case.positions + 0.3
    (moved, _, _), _, moved_by_hand = case.run(both_ways)
    np.testing.assert_allclose(moved_by_hand.potential - by_hand.potential, moved - potential, rtol=1e-8)


def sweeps(unit, shared):
    sweep = Pair(**unit["data"], **shared["data"]).sweep
    return jax.lax.fori_loop(0, 15, lambda n, at: sweep(at, substream(unit["stream"], n)), unit["position"])


@pytest.mark.parametrize(
    ("gene", "guide"),
    [("negative_binomial chosen", "poisson"), slow("gaussian free", "negative_binomial free inflated")],
)
def test_the_gibbs_sweep_leaves_the_posterior_as_it_is(gene, guide):
    """The parameters that made the data are a draw from its posterior, and must stay one."""
    case = FromPrior(gene, guide, 8000)
    before, after = case.positions, case.run(sweeps)
    assert (before != after).mean(axis=0).min() > 0.8
    changes = np.column_stack(
        [after - before, after**2 - before**2, case.log_posterior(after) - case.log_posterior(before)]
    )
    assert np.abs(changes.mean(axis=0) / stats.sem(changes)).max() < 4


@pytest.fixture(scope="module")
def badly_started():
    model, data = screen({f"pair{seed}": draw_pair(seed, signal=3.0) for seed in range(8)})
    problem = model.problem(model.prepare(data, bayesian=False))
    random = np.random.default_rng(0)
    return problem, replace(problem, start={k: random.normal(v, 0.3) for k, v in problem.start.items()})


def potential_at(unit, shared):
    return Pair(**unit["data"], **shared).e_step(unit["position"]).potential


@pytest.mark.parametrize("accelerate", [False, True])
def test_em_never_lowers_the_likelihood(badly_started, accelerate):
    problem, far = badly_started
    path = [EM(accelerate=accelerate, max_iterations=steps).fit(far).mode for steps in range(1, 11)]
    heights = [
        -map_units(potential_at, {"data": far.units, "position": m.position}, far.shared) for m in path
    ]
    # The driver would refuse a step that loses, so the M steps are shown to gain.
    assert np.diff(heights, axis=0).min() > (-1e-9 if accelerate else 0)

    end, best = EM(accelerate=accelerate).fit(far), EM().fit(problem).mode
    assert end.converged.all()
    assert (np.abs(end.mode.position - best.position) < 1e-3 * np.linalg.norm(best.root, axis=-1)).all()


def exchanged(unit, shared):
    pair, position = Pair(**unit["data"], **shared["data"]), unit["position"]
    gene, guide = (r.relabelled(own) for r, own in zip(pair.responses, pair.split(position), strict=True))
    return pair.join(gene, guide, 1 - jax.nn.sigmoid(position[-1]) / 2), jnp.concatenate([gene, guide])


def test_a_majority_is_relabelled_without_changing_the_groups():
    case = FromPrior("negative_binomial free", "poisson", 4)
    restored, swapped = case.run(exchanged)
    np.testing.assert_allclose(restored, case.positions, atol=1e-12)
    # At pi = 1/2 the two labellings have the same prior.
    half = np.full((4, 1), np.inf)
    one, other = (case.log_joint(np.hstack([part, half])) for part in (case.positions[:, :-1], swapped))
    np.testing.assert_allclose(one, other[::-1])
