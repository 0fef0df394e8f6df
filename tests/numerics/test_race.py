import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Logistic

from countzoo.numerics.race import Race

PRIOR, COUNT = np.array([0.6, 0.3, 0.1]), 40_000


def test_its_draws_choose_by_the_prior_however_sure_the_data_are():
    race = Race(jnp.log(PRIOR), jnp.array([-900.0, -30.0, 0.0]))
    winners = jax.jit(lambda key: race.winner(race.sample(key, (COUNT,))))(jax.random.key(0))
    np.testing.assert_allclose(np.bincount(winners) / COUNT, PRIOR, atol=0.01)


def test_its_density_is_that_of_its_draws():
    """Weighted back from that density, the draws are logistic, and choose by the posterior."""
    posterior = np.array([0.2, 0.3, 0.5])
    race = Race(jnp.log(PRIOR), jnp.log(posterior))

    @jax.jit
    def weighted(key):
        values = race.sample(key, (COUNT,))
        return values, race.winner(values), Logistic().log_prob(values).sum(axis=1) - race.log_prob(values)

    values, winners, log_weights = map(np.asarray, weighted(jax.random.key(0)))
    weights = np.exp(log_weights) / COUNT
    np.testing.assert_allclose(np.bincount(winners, weights), posterior, atol=0.03)
    np.testing.assert_allclose(weights @ (values < 0), 0.5, atol=0.03)
