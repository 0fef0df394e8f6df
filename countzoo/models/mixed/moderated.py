"""t and F tests that average over the posterior of the variances, under the prior that the genes share.

Given the variances an estimate is normal. If its precision is Gamma over their posterior, the average is a
t, as in limma. So the test takes the t with the same mean of the precision and variance of its logarithm.
"""

from functools import partial

import jax
import numpy as np
from scipy.special import zeta

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.likelihood import Layout, Parameters
from countzoo.models.mixed.quadrature import Points, fit_at_points, normalised
from countzoo.models.mixed.state import State
from countzoo.numerics.linalg import inverse_root, product
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Mode
from countzoo.results.effects import wald_test

_DFS = np.geomspace(1e5, 1, 2000)


def moderated_tests(state: State, priors: Priors, mode: Mode, contrasts: list[np.ndarray]) -> list[Arrays]:
    layout = state.layout()
    centre, root = map_units(_in_coordinates, (mode.values, mode.roots), layout)
    averages = fit_at_points(layout, priors, state.units(), centre, root, partial(_averages, contrasts))
    return [
        wald_test(mode.values["coef"] @ contrast.T, error, df) | {"df": df}
        for contrast, (error, df) in zip(contrasts, averages, strict=True)
    ]


def _in_coordinates(unit: Tree, layout: Layout) -> Tree:
    """The mode, and a square root of the covariance about it."""
    centre, along = jax.linearize(lambda values: layout.coordinates(Parameters(**values)), unit[0])
    root = jax.vmap(along, in_axes=-1, out_axes=-1)(unit[1])
    covariance = product(root, root.T)
    return centre, product(covariance, inverse_root(covariance))


def _averages(contrasts: list[np.ndarray], points: Points) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each contrast: the root of the t's scale matrix, and its degrees of freedom."""
    weights, (coef, coef_root) = normalised(points.log_weight), points.finite_fits()
    failed = np.isnan(weights[:, 0])
    weights[failed] = 1 / weights.shape[1]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("gp,gp...->g...", weights, values)

    def average(contrast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves, root = (coef - mean(coef)[:, None]) @ contrast.T, contrast @ coef_root
        # The estimate itself moves with the variances, which adds to its error.
        covariance = root @ root.mT + mean(moves[..., None] * moves[..., None, :])[:, None]
        whitener = np.linalg.cholesky(mean(np.linalg.inv(covariance)))
        logs = np.log(np.linalg.eigvalsh(whitener.mT[:, None] @ covariance @ whitener[:, None]))
        spread = mean((logs**2).mean(axis=-1)) - mean(logs.mean(axis=-1)) ** 2
        df = np.interp(spread, zeta(2, _DFS / 2), _DFS)
        return np.where(failed[:, None, None], np.nan, np.linalg.inv(whitener).mT), df

    return [average(contrast) for contrast in contrasts]
