"""The fits that precede a backend's, against the declarations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from countzoo.engine.runtime import double_precision
from countzoo.models.geomx.dispersion import dispersion_of, misfit
from countzoo.models.geomx.norm.declaration import target
from countzoo.models.geomx.norm.modes import slide_modes
from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.newton import autodiff


def test_the_misfit_and_its_derivatives_are_the_negative_binomials():
    counts, ratio, cv = np.reshape(
        np.meshgrid([0, 1, 7, 300, 1e5], [0.3, 1.01, 4], [0.003, 0.2, 1, 6]), (3, -1)
    )

    def both(y, point):
        def declared(x):
            return -NegativeBinomial(x[0], dispersion_of(x[1])).log_prob(y)

        return autodiff(lambda x: misfit(y, jnp.exp(x[0]), x[1]))(point), autodiff(declared)(point)

    with double_precision():
        points = np.column_stack([np.log(ratio * (counts + 0.5)), cv])
        ours, exact = jax.device_get(jax.jit(jax.vmap(both))(counts, points))
    np.testing.assert_allclose(ours[0], exact[0], rtol=1e-9, atol=1e-8)
    for order in (1, 2):
        np.testing.assert_allclose(ours[order], exact[order], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("background_sd", [0.01, 0.3])
def test_a_slides_modes_are_the_declarations(background_sd):
    """From far below the background to a million reads, with a target and an ROI that have no counts."""
    random, rois, level = np.random.default_rng(0), 10, np.full(60, 100.0)
    signal_size, background_size = random.dirichlet(np.full(rois, 3), 2)
    size, floor = np.outer(level, signal_size), np.outer(level, background_size)
    expression = np.linspace(-6, 16, 60)[:, None] + random.normal(0, 2, size.shape)
    counts = random.poisson(size * 2**expression + floor).astype(float)
    counts[0], counts[:, 0] = 0, 0
    precision = np.linalg.inv(25 + np.cov(random.normal(0, 0.5, (rois, 15))))
    position, converged = slide_modes(counts, size, floor, precision, background_sd)
    assert converged.all()

    def derivatives(counts, position):
        arguments = counts, 100.0, 0, signal_size[None], background_size[None], precision[None], background_sd
        return autodiff(
            lambda x: -log_density(target, arguments, {}, {"expression": x[:-1], "background": x[-1]})[0]
        )(position)

    with double_precision():
        _, gradient, hessian = jax.device_get(jax.jit(jax.vmap(derivatives))(counts, position))
    whitened = np.linalg.solve(np.linalg.cholesky(hessian), gradient[..., None])
    assert np.abs(whitened).max() < 1e-5
