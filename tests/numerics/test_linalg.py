import jax
import numpy as np
import pytest

from countzoo.numerics.linalg import inverse_root

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.parametrize("size", [1, 5, 30])]
compiled = jax.jit(inverse_root)


def positive_definite(size):
    factor = np.random.default_rng(0).normal(size=(size, 2 * size))
    return factor @ factor.T


def test_root_is_the_inverse_cholesky_factor_whatever_the_scales(size):
    matrix, scales = positive_definite(size), np.logspace(-8, 8, size)
    root = np.asarray(compiled(matrix * np.outer(scales, scales)))
    expected = np.linalg.inv(np.linalg.cholesky(matrix)).T
    np.testing.assert_allclose(scales[:, None] * root, expected, atol=1e-12)


@pytest.mark.parametrize("fault", ["indefinite", "zero", "nan"])
def test_root_is_not_finite_unless_the_matrix_is_positive_definite(size, fault):
    matrix = positive_definite(size)
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    broken = {"indefinite": indefinite, "zero": 0 * matrix, "nan": np.nan * matrix}[fault]
    assert not np.isfinite(compiled(broken)).all()
