"""The public distribution, as it is used with stock NumPyro in either precision."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import countzoo as cz

COUNTS = np.array([0, 3, 1000])


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-9 if request.param else 2e-5


@pytest.mark.parametrize("log_mean", [-800, -120, 1, 60, 800])
@pytest.mark.parametrize("dispersion", [0.1, 1e6])
def test_any_mean(tolerance, log_mean, dispersion):
    def exact(y, eta):
        mean, size = mpmath.exp(eta), 1 / mpmath.mpf(dispersion)
        ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
        return ways + y * (eta - mpmath.log(mean + size)) - size * mpmath.log1p(mean / size)

    found = cz.NegativeBinomial(log_mean, dispersion).log_prob(COUNTS)
    slope = jax.grad(lambda eta: cz.NegativeBinomial(eta, dispersion).log_prob(3))(float(log_mean))
    with mpmath.workdps(50):
        expected = [float(exact(int(y), log_mean)) for y in COUNTS]
        expected_slope = float(mpmath.diff(lambda eta: exact(3, eta), log_mean))
    np.testing.assert_allclose([*found, slope], [*expected, expected_slope], rtol=tolerance, atol=tolerance)


def test_no_dispersion_is_poisson(tolerance):
    counts = cz.NegativeBinomial(np.log(20), 0)
    np.testing.assert_allclose(counts.log_prob(COUNTS), stats.poisson.logpmf(COUNTS, 20), rtol=tolerance)
    np.testing.assert_allclose(counts.cdf(18), stats.poisson.cdf(18, 20), rtol=10 * tolerance)
    draws = counts.sample(jax.random.key(0), (20_000,))
    np.testing.assert_allclose([draws.mean(), draws.var()], 20, rtol=0.04)


def test_no_mean_is_zeros(tolerance):
    counts = cz.NegativeBinomial(-np.inf, 0.1)
    np.testing.assert_allclose(counts.log_prob(COUNTS), [0, -np.inf, -np.inf], atol=1e-15)
    assert not counts.sample(jax.random.key(0), (100,)).any()


def test_what_is_impossible(tolerance):
    assert cz.NegativeBinomial(1, 0.1).log_prob(-1) == -np.inf
    assert np.isnan(cz.NegativeBinomial(1, -0.1).log_prob(COUNTS)).all()
    with pytest.raises(ValueError, match="dispersion"):
        cz.NegativeBinomial(1, -0.1, validate_args=True)


def test_the_distribution_function(tolerance):
    found = cz.NegativeBinomial([np.log(20)], 0.5).cdf(np.array([-1, 0, 7.5, 60]))
    np.testing.assert_allclose(found, stats.nbinom.cdf([-1, 0, 7, 60], 2, 2 / 22), rtol=10 * tolerance)


@pytest.mark.slow
def test_stock_nuts_finds_a_zero_inflated_model():
    def model(counts=None):
        base = cz.NegativeBinomial(numpyro.sample("log_mean", dist.Normal(0, 10)), 0.2)
        gate = numpyro.sample("gate", dist.Uniform())
        with numpyro.plate("sample", 400):
            numpyro.sample("counts", dist.ZeroInflatedDistribution(base, gate=gate), obs=counts)

    truth = {"log_mean": jnp.array([3.0]), "gate": jnp.array([0.3])}
    run = MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)
    run.run(jax.random.key(1), Predictive(model, truth)(jax.random.key(0))["counts"][0])
    for name, draws in run.get_samples().items():
        assert abs(draws.mean() - truth[name][0]) < min(4 * draws.std(), 0.15)
