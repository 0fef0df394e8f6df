import jax
import numpy as np
import pytest

from countzoo.engine.chunks import Execution, executing, map_units
from countzoo.numerics.linalg import inverse_root

pytestmark = pytest.mark.usefixtures("float64")
both_methods = pytest.mark.parametrize("size", [1, 5, 30])
compiled = jax.jit(inverse_root)


def positive_definite(size):
    factor = np.random.default_rng(0).normal(size=(size, 2 * size))
    return factor @ factor.T


@both_methods
def test_root_is_the_inverse_cholesky_factor_whatever_the_scales(size):
    matrix, scales = positive_definite(size), np.logspace(-8, 8, size)
    root = np.asarray(compiled(matrix * np.outer(scales, scales)))
    expected = np.linalg.inv(np.linalg.cholesky(matrix)).T
    np.testing.assert_allclose(scales[:, None] * root, expected, atol=1e-12)


@pytest.mark.parametrize("fault", ["indefinite", "zero", "nan"])
@both_methods
def test_root_is_not_finite_unless_the_matrix_is_positive_definite(size, fault):
    matrix = positive_definite(size)
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    broken = {"indefinite": indefinite, "zero": 0 * matrix, "nan": np.nan * matrix}[fault]
    assert not np.isfinite(compiled(broken)).all()


def test_the_derivative_of_a_large_root_is_its_slope():
    random = np.random.default_rng(0)
    matrix, change = (np.cov(random.normal(size=(30, 100))) for _ in range(2))
    slope = (inverse_root(matrix + 1e-6 * change) - inverse_root(matrix - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(jax.jvp(inverse_root, (matrix,), (change,))[1], slope, atol=1e-7)
    gradient = jax.vmap(jax.grad(lambda each: inverse_root(each).sum()))(matrix[None])
    assert float((gradient * change).sum()) == pytest.approx(float(slope.sum()), rel=1e-6)


def test_blocks_of_large_matrices_on_two_threads_do_not_wait_on_each_other():
    matrices = np.eye(30) * np.arange(1.0, 4001)[:, None, None]
    with executing(Execution(workers=2)):
        roots = map_units(_root_of, {"scale": np.arange(1.0, 4001)})
    np.testing.assert_allclose(roots @ roots @ matrices, np.broadcast_to(np.eye(30), roots.shape), atol=1e-12)


def _root_of(unit, shared):
    return inverse_root(unit["scale"] * np.eye(30))
