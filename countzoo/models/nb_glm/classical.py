"""A contrast's estimate with its Wald or likelihood-ratio test, at the shared dispersions."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from countzoo.data.design import leverages
from countzoo.models.nb_glm.glm import Genes, fit_glm
from countzoo.protocol import NOT_CONVERGED, OK, ZERO_GROUP, Arrays
from countzoo.results.empirical_null import null_inflation
from countzoo.results.table import normal_effect

# A finite estimate's sd is a few units at most; one held only by the wide prior has hundreds.
UNBOUNDED_SD = 50.0


def classical_test(
    genes: Genes,
    dispersion: np.ndarray,
    coef: np.ndarray,
    root: np.ndarray,
    contrast: np.ndarray,
    *,
    wald: bool,
    margin: float,
    empirical_null: bool,
) -> Arrays:
    """Test `contrast @ coef = 0`, or that its size is at most the margin (McCarthy and Smyth 2009)."""
    ratio, reduced_converged = _likelihood_ratio(genes, dispersion, coef, contrast)
    unit_rows = np.linalg.qr(contrast.T)[0].T
    unbounded = np.linalg.norm(unit_rows @ root, axis=2).max(axis=1) > UNBOUNDED_SD
    direction = np.where(ratio > 1e-3, np.sign(coef @ contrast[0]), 0)
    if unbounded.any():
        coef, root = coef.copy(), root.copy()
        coef[unbounded], root[unbounded] = _fit_with_half_a_read(
            genes.subset(unbounded), dispersion[unbounded]
        )

    inflation = null_inflation(ratio, len(contrast)) if empirical_null else 1.0
    estimate, spread = coef @ contrast.T, contrast @ root
    covariance = inflation * spread @ spread.transpose(0, 2, 1)
    columns = {}
    if len(contrast) == 1:
        error = np.sqrt(covariance[:, 0, 0])
        columns = normal_effect(estimate[:, 0], error)
        columns["lower"][unbounded & (direction <= 0)] = -np.inf
        columns["upper"][unbounded & (direction >= 0)] = np.inf
    if margin:
        size = np.abs(estimate[:, 0])
        columns["p_value"] = ndtr((margin - size) / error) + ndtr((-margin - size) / error)
    else:
        distance = (estimate * np.linalg.solve(covariance, estimate[..., None])[..., 0]).sum(axis=1)
        statistic = distance if wald else ratio / inflation
        columns |= {"p_value": chdtrc(len(contrast), statistic), "statistic": statistic}
    if empirical_null:
        columns["inflation"] = np.full(len(coef), inflation)
    status = np.where(reduced_converged, np.where(unbounded, ZERO_GROUP, OK), NOT_CONVERGED)
    return columns | {"status": status}


def _likelihood_ratio(
    genes: Genes, dispersion: np.ndarray, coef: np.ndarray, contrast: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # The tested directions become columns of zeros, so that one compiled program fits both designs.
    kept = np.linalg.svd(contrast)[2].T
    kept[:, : len(contrast)] = 0
    full = fit_glm(genes, dispersion, coef)
    reduced = fit_glm(replace(genes, design=genes.design @ kept), dispersion)
    return np.maximum(reduced.deviance - full.deviance, 0), full.converged & reduced.converged


def _fit_with_half_a_read(genes: Genes, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite estimates where a group is all zero: each group gains half a read, shared by leverage."""
    leverage = leverages(genes.design)
    fit = fit_glm(replace(genes, counts=genes.counts + leverage / 2), dispersion)
    return fit.coef, fit.root
