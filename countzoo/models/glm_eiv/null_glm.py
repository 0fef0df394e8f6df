"""The GLM that ignores the perturbation, fitted once for each gene and each target."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.data.sparse_rows import SparseRows
from countzoo.engine.chunks import map_units, take
from countzoo.engine.programs import Kernel
from countzoo.models.glm_eiv.declaration import COEF_SD, FLAT, Kind
from countzoo.models.glm_eiv.options import ResponseOptions
from countzoo.models.glm_eiv.response import Response, fit_glm
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_FEWEST_NONZERO = 50
"""A gene with reads in fewer control cells takes its dispersion from all cells."""
_LEAST_WEIGHT = 1e-6
"""So that the other cells set the level of a batch without controls, and nothing else."""


def plain_glms(
    options: ResponseOptions,
    rows: SparseRows,
    offset: np.ndarray,
    covariates: np.ndarray,
    controls: np.ndarray | None = None,
) -> tuple[Arrays, Arrays]:
    """For each pair: its response's `dispersion` and `coef_sd`, and what the plain GLM found.

    `controls` is each cell's probability of being one, if the fit is to leave out the other targets' effects.
    """
    likelihood, given = options.kind.likelihood, options.given_dispersion
    shared = {
        "kind": Kind(likelihood, free_dispersion=likelihood.has_dispersion and given is None),
        "dispersion": np.float64(given or 1),
        "offset": offset,
        "covariates": covariates,
        "controls": controls,
    }
    return once_each(_fit, rows, rows, shared, f"Fitting each {options.name}")


def once_each(kernel: Kernel, units: Tree, rows: SparseRows, shared: Tree, label: str) -> Tree:
    """As `map_units`, but pairs that have the same one of `rows` share one result."""
    _, distinct, of_pair = np.unique(rows.rows, return_index=True, return_inverse=True)
    return take(map_units(kernel, take(units, distinct), shared, label=label), of_pair)


def _fit(values: Array, shared: Tree) -> Tree:
    kind, offset, covariates = shared["kind"], shared["offset"], shared["covariates"]
    weights, cells = jnp.ones_like(values), {"values": values}
    if (controls := shared["controls"]) is not None:
        least = jnp.where(controls @ (values != 0) >= _FEWEST_NONZERO, _LEAST_WEIGHT, 1)
        weights = cells["weights"] = jnp.maximum(controls, least)
    level = kind.likelihood.shift(values, offset, weights)
    dispersion = kind.likelihood.moment_dispersion(values, offset + level, weights)
    # A Gaussian's coefficients are in the readings' own units.
    unit = 1.0 if kind.likelihood.counts else jnp.sqrt(level**2 + dispersion)
    readings = {
        "dispersion": dispersion if kind.free_dispersion else shared["dispersion"],
        "coef_sd": COEF_SD * unit,
    }
    response = Response.of(readings | cells, kind, offset, covariates, jnp.array(FLAT)).plain()
    start = jnp.zeros(response.size).at[0].set(level).at[len(covariates) :].set(jnp.log(dispersion))
    best = fit_glm(response.given(0), start)
    # A failed fit leaves its pairs without a likelihood, and so not converged.
    readings["dispersion"] = jnp.where(best.converged, response.dispersion(best.position), jnp.nan)
    terms, remainder = response.terms(best.position), response.remainder(best.position)
    plain = {
        "coef": best.position[: len(covariates)],
        "log_likelihood": -terms.misfit.sum() - remainder,
        "remainder": remainder,
    }
    if kind.free_dispersion:
        # The misfits' slope and the standard error, both for the log dispersion.
        plain |= {"dispersion_slope": terms.slopes[-1].sum(), "dispersion_se": jnp.linalg.norm(best.root[-1])}
    return readings, plain
