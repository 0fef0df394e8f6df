"""A contrast's estimate with its Wald or likelihood-ratio test, at the shrunk dispersions."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from countzoo.design.design import leverages
from countzoo.models.nb_glm.options import Options
from countzoo.models.rnaseq.dispersion import Dispersions
from countzoo.models.rnaseq.glm import Genes, GLMFit, fit_glm
from countzoo.protocol import NOT_CONVERGED, OK, ZERO_GROUP, Arrays
from countzoo.results.effects import chi_square_test, margin_test, squared_distance, wald_test
from countzoo.results.empirical_null import null_inflation
from countzoo.results.table import LOG2

# A finite estimate's sd is a few units at most; one held only by the wide prior has hundreds.
UNBOUNDED_SD = 50.0
_VANISHED_MEAN = 1e-3


def classical_test(
    genes: Genes,
    dispersions: Dispersions,
    full: GLMFit,
    contrast: np.ndarray,
    options: Options,
    inflation: float = 1.0,
    *,
    as_released: bool = False,
) -> Arrays:
    """Test `contrast @ coef = 0`, or that its size is at most `min_fold_change`.

    `inflation` is a factor on the variances, unless the options ask for an empirical null to find it.
    """
    coef, root, dispersion = full.coef, full.root, dispersions.shrunk
    reduced = _fit_without(contrast, genes, dispersion)
    ratio = np.maximum(reduced.deviance - full.deviance, 0)
    direction = np.where(ratio > 1e-3, np.sign(coef @ contrast[0]), 0)
    if (unbounded := _unbounded(genes, full, contrast)).any():
        padded = with_half_a_read(genes.subset(unbounded), None if as_released else contrast)
        finite = fit_glm(padded, dispersion[unbounded])
        coef, root = coef.copy(), root.copy()
        coef[unbounded], root[unbounded] = finite.coef, finite.root

    df, scale = _moderation(genes, dispersions) if options._moderates else (np.inf, np.ones(len(coef)))
    if options._widens:
        inflation = null_inflation(ratio, len(contrast))
    scale *= inflation
    columns = wald_test(coef @ contrast.T, np.sqrt(scale)[:, None, None] * (contrast @ root), df)
    if len(contrast) == 1:
        columns["lower"][unbounded & (direction <= 0)] = -np.inf
        columns["upper"][unbounded & (direction >= 0)] = np.inf
    if margin := math.log2(options.min_fold_change):
        columns["p_value"] = margin_test(columns["log2_fc"], columns["se"], margin, df)
        del columns["statistic"]
        if unbounded.any() and not as_released:
            held = _deviances_at_margins(
                genes.subset(unbounded), dispersion[unbounded], contrast, margin * LOG2
            )
            distances = np.sqrt(np.maximum(held - full.deviance[unbounded], 0) / scale[unbounded])
            columns["p_value"][unbounded] = np.minimum(stdtr(df, -distances).sum(axis=0), 1)
    elif options.test == "lrt":
        columns |= chi_square_test(ratio / scale, len(contrast), df)
    if options._widens:
        columns["inflation"] = np.full(len(coef), inflation)
    status = np.where(full.converged & reduced.converged, np.where(unbounded, ZERO_GROUP, OK), NOT_CONVERGED)
    return columns | {"status": status}


def bulk_inflation(fit: GLMFit, contrast: np.ndarray) -> float:
    """The factor by which most genes' Wald statistics are too large."""
    return null_inflation(squared_distance(fit.coef @ contrast.T, contrast @ fit.root), len(contrast))


def with_half_a_read(genes: Genes, contrast: np.ndarray | None) -> Genes:
    """For finite estimates where a group is all zero: half a read a coefficient, by leverage and depth."""
    size, leverage, involved = np.exp(genes.log_size), leverages(genes.design), None
    if contrast is not None:
        # Depth is measured against the compared samples, so that other groups play no part.
        directions = np.linalg.qr((contrast @ np.linalg.pinv(genes.design)).T)[0]
        involved = np.linalg.norm(directions, axis=1) / leverage
    typical = np.average(size, axis=-1, weights=involved, keepdims=True)
    return replace(genes, counts=genes.counts + leverage / 2 * size / typical)


def _moderation(genes: Genes, dispersions: Dispersions) -> tuple[float, np.ndarray]:
    """The degrees of freedom of the moderated F (Smyth 2004), and the factor on each gene's variance.

    That F wants dispersions drawn towards their prior's scale, which is (prior_df - 2) / prior_df times the
    mean that the trend follows.
    """
    df, shrunk, mean = dispersions.prior_df + genes.residual_df, dispersions.shrunk, genes.counts.mean(axis=1)
    moderated = np.maximum(shrunk - 2 * dispersions.trend / df, shrunk / 2)
    return df, (1 + moderated * mean) / (1 + shrunk * mean)


def _fit_without(contrast: np.ndarray, genes: Genes, dispersion: np.ndarray) -> GLMFit:
    # The tested directions become columns of zeros, so that one compiled program fits both designs.
    kept = np.linalg.svd(contrast)[2].T
    kept[:, : len(contrast)] = 0
    return fit_glm(replace(genes, design=genes.design @ kept), dispersion)


def _deviances_at_margins(
    genes: Genes, dispersion: np.ndarray, contrast: np.ndarray, margin: float
) -> np.ndarray:
    """The deviances with the effect held at each margin. An infinite estimate has no Wald test."""
    along = genes.design @ np.linalg.pinv(contrast)[:, 0]
    held = (replace(genes, log_size=genes.log_size + each * along) for each in (margin, -margin))
    return np.array([_fit_without(contrast, each, dispersion).deviance for each in held])


def _unbounded(genes: Genes, fit: GLMFit, contrast: np.ndarray) -> np.ndarray:
    """The genes whose estimate is infinite. A wide error alone may come from a nearly collinear design."""
    unit_rows = np.linalg.qr(contrast.T)[0].T
    wide = np.linalg.norm(unit_rows @ fit.root, axis=2).max(axis=1) > UNBOUNDED_SD
    wide[wide] = genes.subset(wide).means(fit.coef[wide]).min(axis=1) < _VANISHED_MEAN
    return wide
