import numpy as np
import pytest

from countzoo.inference.em import EM
from tests.inference.noisy_means import SE, Y, noisy_means


@pytest.mark.parametrize(("accelerate", "steps"), [(True, range(3)), (False, range(40, 60))])
def test_it_stops_within_its_tolerance_of_the_maximum(accelerate, steps):
    posterior = EM(accelerate=accelerate).fit(noisy_means(1))
    assert posterior.converged.all()
    assert posterior.diagnostics["iterations"][0] in steps
    assert np.linalg.norm((posterior.mode.values["mean"] - Y) / SE) < 1e-4
    np.testing.assert_allclose(np.linalg.norm(posterior.mode.roots["mean"][0], axis=1), SE)


def test_slow_progress_is_not_convergence():
    assert not EM(accelerate=False, max_iterations=20).fit(noisy_means(1)).converged.any()


def test_an_undefined_unit_is_given_up_at_once_and_alone():
    posterior = EM().fit(noisy_means(1, broken=1))
    assert list(posterior.converged) == [True, False]
    assert posterior.diagnostics["iterations"][1] == 1
