"""The declaration against SciPy, and the hand-written steps against the declaration.

One gene has everything at once: a background, correlated slopes, a crossed factor and a Wishart prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import linalg, optimize, stats

from countzoo.engine.runtime import double_precision
from countzoo.inference.density import Density
from countzoo.models.mixed.blocks import Curvature, Factor, Loadings
from countzoo.models.mixed.chosen_priors import in_place_of_normal
from countzoo.models.mixed.components import spreads, user_effects
from countzoo.models.mixed.declaration import (
    INTEGRATED,
    BackgroundPriors,
    OnVariances,
    Priors,
    mixed_gene,
    parameters,
)
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.models.mixed.positions import Positions
from countzoo.models.mixed.quadrature import fit_at_points
from countzoo.models.mixed.state import Study
from countzoo.models.mixed.updates import Updates
from countzoo.models.priors.prior import Prior
from countzoo.numerics.noise import substream
from tests.models.mixed.studies import model, sheet

MODEL = model("~ group + (1 + region | slide) + (1 | batch)", wishart_df=4, wishart_scale=0.5)
SAMPLES = sheet(slides=4)
DESIGN, RANDOM = MODEL._designs(SAMPLES, bayesian=False)
PRECISION = np.array([[0.3, 0.1], [0.1, 0.5]])
COUNTS = np.array([3, 9, 0, 14, 22, 31, 18, 40, 5, 2, 7, 4, 11, 25, 9, 16.0])
SIZE, BACKGROUND, ANCHOR = np.linspace(2, 4, 16), np.linspace(3, 1, 16), np.log(COUNTS / 3 + 0.5)
# background, coef (2), cv, scale (3), shear
POSITIONS = np.array(
    [[1.01, 1.0, 0.2, 0.3, 0.7, 0.5, 0.3, 0.2], [0.99, 1.3, -0.3, 0.5, 0.4, -0.8, 0.6, -0.4]]
)
EFFECTS = 4 * 2 + 3


@pytest.fixture(autouse=True)
def _double_precision():
    with double_precision():
        yield


def arguments():
    layout = Study(None, None, None, DESIGN, RANDOM, PRECISION, {}, None).layout()
    priors = Priors(False, True, MODEL._wishart(RANDOM, bayesian=False), BackgroundPriors(0.01, 3.0))
    data = {"counts": COUNTS, "log_size": np.log(SIZE), "background_size": BACKGROUND, "anchor": ANCHOR}
    return data | {"layout": layout, "precision": PRECISION, "priors": priors}


def density(data=None):
    shared = {"declaration": mixed_gene, "updates": Updates, "data": {}, "integrated": (INTEGRATED,)}
    return Density({"data": data or arguments(), "start": {}}, shared)


class ByHand:
    """The model in the user's terms, with dense matrices: effects are in log2."""

    def __init__(self, position):
        self.background, self.coef, self.dispersion = position[0], position[1:3], position[3] ** 2 + 1e-8
        found = spreads(RANDOM, {"cv": position[3], "scale": position[4:7], "shear": position[7:]})
        sd, (correlation,) = found["sd"], found["correlation"]
        self.slide = np.outer(sd[:2], sd[:2]) * np.array([[1, correlation], [correlation, 1]])
        self.batch = sd[2] ** 2
        self.covariance = linalg.block_diag(*[self.slide] * 4, *[self.batch] * 3)
        slopes = np.column_stack([np.ones(16), SAMPLES["region"] == "y"])
        slides = [
            slopes * (SAMPLES[["slide"]] == level).to_numpy() for level in sorted(set(SAMPLES["slide"]))
        ]
        self.z = np.log(2) * np.hstack([*slides, SAMPLES[["batch"]].to_numpy() == ["b0", "b1", "b2"]])

    def signal_and_mean(self, predictor):
        return SIZE * np.exp(predictor), SIZE * np.exp(predictor) + BACKGROUND * self.background

    def log_prior(self, restricted=True):
        signal, mean = self.signal_and_mean(ANCHOR)
        residual = np.diag((mean + self.dispersion * mean**2) / signal**2)
        total = residual + self.z @ self.covariance @ self.z.T
        information = DESIGN.matrix.T @ np.linalg.solve(total, DESIGN.matrix) + PRECISION
        return (
            stats.norm.logpdf(self.background, 1, 0.01)
            - self.coef @ PRECISION @ self.coef / 2
            + stats.invwishart.logpdf(self.slide, 4, 0.5 * np.eye(2))
            + stats.invwishart.logpdf(self.batch, 4, 0.5)
            - restricted * np.linalg.slogdet(information)[1] / 2
        )

    def log_joint(self, effects):
        mean = self.signal_and_mean(DESIGN.matrix @ self.coef + self.z @ effects)[1]
        likelihood = stats.nbinom.logpmf(COUNTS, 1 / self.dispersion, 1 / (1 + self.dispersion * mean)).sum()
        return likelihood + stats.multivariate_normal.logpdf(effects, cov=self.covariance)

    def log_marginal(self):
        found = optimize.minimize(lambda u: -self.log_joint(u), np.zeros(EFFECTS), jac="3-point", tol=1e-8)
        signal, mean = self.signal_and_mean(DESIGN.matrix @ self.coef + self.z @ found.x)
        weights = signal**2 / mean * (1 + self.dispersion * COUNTS) / (1 + self.dispersion * mean) ** 2
        curvature = (self.z.T * weights) @ self.z + np.linalg.inv(self.covariance)
        return self.log_prior() - found.fun - np.linalg.slogdet(curvature)[1] / 2

    def log_integral(self):
        """Over the coefficients too."""

        def loss(point):
            self.coef = point[:2]
            return -self.log_joint(point[2:]) + self.coef @ PRECISION @ self.coef / 2

        loss(best := optimize.minimize(loss, np.zeros(2 + EFFECTS), tol=1e-5).x)
        design = np.hstack([DESIGN.matrix, self.z])
        signal, mean = self.signal_and_mean(design @ best)
        weights = signal**2 / mean * (1 + self.dispersion * COUNTS) / (1 + self.dispersion * mean) ** 2
        curvature = (design.T * weights) @ design + linalg.block_diag(
            PRECISION, np.linalg.inv(self.covariance)
        )
        return self.log_prior(False) + self.log_joint(best[2:]) - np.linalg.slogdet(curvature)[1] / 2


@pytest.fixture(scope="module")
def declared():
    """For rows of positions followed by standardised effects: the potentials, and the effects."""
    return jax.jit(jax.vmap(lambda whole: (density().potential(whole), density().sites(whole)["effects"])))


def test_the_declaration_is_the_model_after_a_change_of_variables(declared):
    gaps = []
    for position, standardised in zip(
        POSITIONS, np.random.default_rng(0).normal(size=(2, EFFECTS)), strict=True
    ):
        points = standardised + np.eye(EFFECTS + 1, EFFECTS, k=-1)
        potentials, effects = declared(np.hstack([np.tile(position, (len(points), 1)), points]))
        effects, by_hand = user_effects(RANDOM, np.asarray(effects)), ByHand(position)
        jacobian = np.linalg.slogdet(effects[1:] - effects[0])[1]
        gaps += [
            p + by_hand.log_prior() + by_hand.log_joint(u) + jacobian
            for p, u in zip(potentials, effects, strict=True)
        ]
    assert np.ptp(gaps) < 1e-8


def test_the_marginal_is_laplaces_approximation_with_its_derivatives():
    marginal = jax.jit(lambda position: Updates(**arguments()).marginal(position))
    (first, gradient, hessian), (second, *_) = map(marginal, POSITIONS)
    by_hand = [ByHand(position).log_marginal() for position in POSITIONS]
    assert first - second == pytest.approx(by_hand[1] - by_hand[0], abs=1e-6)

    above, below = ([marginal(POSITIONS[0] + step) for step in side * 1e-4 * np.eye(8)] for side in (1, -1))
    for order, derivative in enumerate([gradient, hessian]):
        differences = [(up[order] - down[order]) / 2e-4 for up, down in zip(above, below, strict=True)]
        np.testing.assert_allclose(derivative, differences, rtol=1e-4, atol=1e-3)


def test_a_fit_at_given_variances_is_laplaces_approximation_over_the_coefficients_too():
    data = arguments()
    layout, priors, updates = data.pop("layout"), data.pop("priors"), Updates(**arguments())
    centres = np.array([layout.coordinates(updates.at(position)) for position in POSITIONS])
    units = {name: np.stack([values] * 2) for name, values in data.items()}
    first, second = fit_at_points(layout, priors, units, centres, np.zeros((2, 6, 6)), tuple)[0][:, 0]
    by_hand = [ByHand(position).log_integral() for position in POSITIONS]
    assert first - second == pytest.approx(by_hand[0] - by_hand[1], abs=0.02)


def test_the_shared_prior_is_a_t_with_the_jacobian_for_draws():
    data, random = arguments(), np.random.default_rng(4)
    centre, root = random.normal(size=5), np.eye(5) + np.tril(random.normal(size=(5, 5)), -1)
    priors = data.pop("priors")._replace(restricted=False, wishart=None)
    gene = Gene(**data, spread_centre=centre, spread_whitener=np.linalg.inv(root))

    def coordinates(spread):
        return np.r_[np.log(spread[:4]), spread[4] / spread[1]]

    for bayesian in (False, True):
        gaps = []
        for spread in np.abs(POSITIONS[:, 3:]):
            sites = Parameters(np.zeros(2), spread[0], spread[1:4], spread[4:], 1.0)._asdict()
            declared = log_density(parameters, (gene, priors._replace(bayesian=bayesian)), {}, sites)[0]
            jacobian = np.linalg.slogdet(optimize.approx_fprime(spread, coordinates))[1]
            expected = stats.multivariate_t.logpdf(coordinates(spread), centre, root @ root.T, df=10)
            gaps.append(declared - expected - bayesian * jacobian)
        assert np.ptp(gaps) < 1e-6


@pytest.mark.long
def test_the_shared_prior_is_drawn_from_with_or_without_the_dispersion():
    data, random = arguments(), np.random.default_rng(4)
    centre, root = random.normal(size=5), np.eye(5) / 2 + np.tril(random.normal(size=(5, 5)), -1) / 3
    priors = data.pop("priors")._replace(bayesian=True, restricted=False, wishart=None)
    gene = Gene(**data, spread_centre=centre, spread_whitener=np.linalg.inv(root))
    for first, dispersion in enumerate([None, Prior("HalfNormal(1)")]):
        drawn = jax.jit(jax.vmap(gene.layout.coordinates))(
            prior_draws(gene, priors._replace(dispersion=dispersion))
        )
        marginal = np.linalg.cholesky((root @ root.T)[first:, first:])
        standard = np.linalg.solve(marginal, (np.asarray(drawn)[:, first:5] - centre[first:]).T)
        assert stats.kstest((standard**2).mean(axis=0), stats.f(5 - first, 10).cdf).pvalue > 1e-3


def prior_draws(gene, priors):
    keys = jax.random.split(jax.random.key(0), 4000)
    return jax.jit(jax.vmap(lambda key: handlers.seed(parameters, key)(gene, priors)))(keys)


def chosen_arguments():
    """A position is then background, coef (2), log dispersion, the correlation's logit, log variance (3)."""
    effect = in_place_of_normal(Prior("StudentT(3, 0, 1)"), np.array([[0.5, 1.0]]), PRECISION)
    variance = OnVariances(Prior("Gamma(2, 4)"), np.log(2) * np.linalg.inv(RANDOM.basis))
    chosen = Priors(
        True, False, None, BackgroundPriors(0.01, 3.0), None, effect, Prior("HalfNormal(0.5)"), variance
    )
    return arguments() | {"priors": chosen}


def test_chosen_priors_are_on_the_users_scale():
    data = chosen_arguments()
    priors, gaps = data.pop("priors"), []
    positions, row, covariance = Positions(Gene(**data), priors), np.array([0.5, 1]), np.linalg.inv(PRECISION)
    evaluate = jax.jit(lambda position: (positions.at(position), positions.potential(position)))
    for position in POSITIONS:
        at, potential = jax.device_get(evaluate(position))
        found, effect = spreads(RANDOM, at._asdict()), row @ at.coef
        expected = (
            stats.norm.logpdf(at.background, 1, 0.01)
            + stats.t.logpdf(effect / np.log(2), 3)
            + stats.multivariate_normal.logpdf(at.coef, cov=covariance)
            - stats.norm.logpdf(effect, 0, np.sqrt(row @ covariance @ row))
            + stats.halfnorm.logpdf(found["dispersion"], 0, 0.5)
            + stats.gamma.logpdf(found["sd"] ** 2, 2, scale=1 / 4).sum()
        )
        jacobian = np.log([found["dispersion"], *found["sd"] ** 2, *(1 - found["correlation"] ** 2)]).sum()
        gaps.append(potential + expected + jacobian)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.long
def test_three_correlated_effects_have_uniform_correlations():
    design, random = model("~ group + (1 + batch | slide)")._designs(sheet(per_slide=6), bayesian=True)
    gene = Gene(Study(None, None, None, design, random, None, {}, None).layout(), None, None, PRECISION, None)
    variance = OnVariances(Prior("Gamma(2, 4)"), np.log(2) * np.linalg.inv(random.basis))
    drawn = prior_draws(gene, Priors(True, False, None, None, variance=variance))
    for correlation in spreads(random, jax.device_get(drawn)._asdict())["correlation"].T:
        assert stats.kstest(correlation, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 1e-3


def test_chosen_priors_enter_the_steps_as_they_do_the_declaration():
    standardised = np.random.default_rng(1).normal(size=EFFECTS)
    score = jax.jit(lambda at: Updates(**chosen_arguments()).conditional(at).score(standardised))
    potential = jax.jit(lambda at: density(chosen_arguments()).potential(jnp.r_[at, standardised]))
    at = POSITIONS[0]
    differences = [(potential(at + step) - potential(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(score(at), differences, rtol=1e-5, atol=1e-5)


def test_the_score_is_the_declarations(declared):
    standardised = np.random.default_rng(1).normal(size=EFFECTS)
    score = jax.jit(lambda at: Updates(**arguments()).conditional(at).score(standardised))(POSITIONS[0])
    whole, steps = np.r_[POSITIONS[0], standardised], 1e-5 * np.eye(EFFECTS + 1, len(POSITIONS[0]) + EFFECTS)
    differences = (declared(whole + steps)[0] - declared(whole - steps)[0]) / 2e-5
    np.testing.assert_allclose(score, differences[:8], rtol=1e-5, atol=1e-5)


def test_the_m_step_is_newtons_and_goes_downhill_where_that_would_not():
    random = np.random.default_rng(3)
    axes, gradient = np.linalg.qr(random.normal(size=(8, 8)))[0], random.normal(size=8) / 100
    m_step = jax.jit(lambda hessian: Updates(**arguments()).m_step(jnp.zeros(8), (gradient, hessian)))
    convex, saddle = (axes * np.r_[least, 2:9] @ axes.T for least in (1, -1e-3))
    np.testing.assert_allclose(m_step(convex), -np.linalg.solve(convex, gradient))
    assert gradient @ np.linalg.solve(saddle, gradient) < 0
    step = np.asarray(m_step(saddle))
    assert gradient @ step + step @ saddle @ step / 2 < 0


def test_the_sweeps_have_the_declarations_conditional_distribution(declared):
    position, count = POSITIONS[1], 48_000

    def chain(position):
        conditional = Updates(**arguments()).conditional(position)
        streams = substream(jnp.uint64(5), jnp.arange(count))
        return jax.lax.scan(
            lambda at, stream: (conditional.draw(at, stream),) * 2, jnp.zeros(EFFECTS), streams
        )[1]

    draws = np.asarray(jax.jit(chain)(position))
    proposal = stats.multivariate_t(np.zeros(EFFECTS), df=10, seed=0)
    points = proposal.rvs(count)
    blocks = np.hstack([np.tile(position, (count, 1)), points]).reshape(-1, EFFECTS + 1, 8 + EFFECTS)
    log_weights = -np.concatenate([declared(block)[0] for block in blocks]) - proposal.logpdf(points)
    weights = np.exp(log_weights - log_weights.max())[:, None]
    weights /= weights.sum()
    for power in (1, 2):
        expected, batches = (
            (weights * points**power).sum(axis=0),
            (draws**power).reshape(60, -1, EFFECTS).mean(axis=1),
        )
        variance = batches.var(axis=0) / 59 + (weights**2 * (points**power - expected) ** 2).sum(axis=0)
        assert np.abs((batches.mean(axis=0) - expected) / np.sqrt(variance)).max() < 4
    assert np.abs(draws.mean(axis=0)).max() > 0.15, (
        "the target must differ from the proposal for this to test anything"
    )


@pytest.mark.parametrize("levels", [4, 50], ids=["few levels", "many levels"])
def test_block_algebra_is_dense_algebra(levels):
    random, size = np.random.default_rng(2), 2 * levels + 3
    codes, weights, vector = (
        random.integers(levels, size=99),
        random.gamma(2, size=99),
        random.normal(size=size),
    )
    local, dense = random.normal(size=(2, 99)), random.normal(size=(3, 99))
    choleskys = [np.tril(random.normal(size=(count, count))) for count in (2, 3)]

    def by_blocks():
        loadings = Loadings(Factor(levels, codes, local), dense, *choleskys)
        curvature = Curvature(loadings, weights)
        products = loadings.predict(vector), loadings.collect(weights)
        return *products, curvature.solve(vector), curvature.variances(), curvature.log_volume()

    predicted, collected, solution, variances, log_volume = jax.jit(by_blocks)()
    by_level = np.eye(levels)[:, None, codes] * (choleskys[0].T @ local)
    matrix = np.vstack([by_level.reshape(-1, 99), choleskys[1].T @ dense])
    inverse = np.linalg.inv((matrix * weights) @ matrix.T + np.eye(size))
    np.testing.assert_allclose(predicted, vector @ matrix)
    np.testing.assert_allclose(collected, matrix @ weights)
    np.testing.assert_allclose(solution, inverse @ vector)
    np.testing.assert_allclose(variances, np.diag(inverse))
    assert log_volume == pytest.approx(np.linalg.slogdet(inverse)[1] / 2)


def test_the_wishart_prior_of_draws_has_the_jacobian_of_the_cholesky_factor():
    classical, bayesian = (MODEL._wishart(RANDOM, bayesian) for bayesian in (False, True))
    # (a, b, c) -> (a^2, a b, b^2 + c^2) has the determinant 4 a^2 c, and d -> d^2 has 2 d.
    a, b, c, d = 0.7, 0.2, 0.5, 0.3
    cholesky = np.array([[a, 0, 0], [b, c, 0], [0, 0, d]])
    gap = jax.jit(lambda: bayesian.log_density(cholesky) - classical.log_density(cholesky))()
    assert gap == pytest.approx(np.log(a**2 * c * d))
