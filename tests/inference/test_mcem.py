import numpy as np
import pytest

from countzoo.inference.mcem import MCEM
from tests.inference.noisy_means import SE, Y, noisy_means


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_reported_error_is_the_real_one(correlation):
    posterior = MCEM().fit(noisy_means(200, correlation))
    assert posterior.converged.all()
    assert (posterior.diagnostics["draws"] > MCEM().min_draws).all()
    real = np.linalg.norm((posterior.mode.values["mean"] - Y) / SE, axis=1)
    assert np.sqrt((real**2).mean() / (posterior.diagnostics["mc_error"] ** 2).mean()) == pytest.approx(
        1, abs=0.25
    )
    assert (real < 0.1).mean() > 0.9
    errors = np.linalg.norm(posterior.mode.roots["mean"], axis=2)
    assert np.sqrt(((errors / SE - 1) ** 2).mean()) < 0.1


def test_too_small_a_sample_is_not_convergence():
    assert not MCEM(tolerance=0.01, max_draws=256).fit(noisy_means(4)).converged.any()


def test_an_undefined_unit_fails_alone():
    assert list(MCEM(max_iterations=60).fit(noisy_means(1, broken=1)).converged) == [True, False]
