import numpy as np
from scipy import stats

from countzoo.inference.gibbs import Gibbs
from tests.inference.noisy_means import SE, Y, noisy_means


def test_the_draws_are_the_posterior_and_slow_units_run_longer():
    posterior = Gibbs().fit(noisy_means(40))
    assert posterior.converged.all()
    assert (posterior.diagnostics["reruns"] > 0).mean() > 0.9
    z = ((posterior.draws["mean"] - Y) / SE).reshape(40, -1, 2)
    moments = np.hstack([z.mean(axis=1), (z**2).mean(axis=1) - 1])
    assert np.abs(moments.mean(axis=0) / stats.sem(moments)).max() < 4


def test_an_undefined_unit_fails_alone():
    assert list(Gibbs().fit(noisy_means(1, broken=1)).converged) == [True, False]
