"""A first, normal approximation to each gene, from which the priors start and the integrals are placed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from countzoo.errors import InputError, warn
from countzoo.models.rnaseq.dispersion import Profile, average_log_cpm
from countzoo.models.rnaseq.glm import Genes, fit_glm
from countzoo.models.two_group.dispersion_prior import AlphaPrior, fit_alpha_prior
from countzoo.models.two_group.empirical_null import Spike, gene_correlation
from countzoo.models.two_group.unwanted import Factors, find_factors
from countzoo.numerics.negative_binomial import POISSON

_LARGE_ERROR = 0.05
_WIDE = 1.25
_HEAVIER_TAILS = 1.2
"""After an adjustment for factors, the variance that suits the unchanged genes' tails over their bulk's."""
_DOUBT = 17
"""Times the genes' correlation: how far a factor that the residuals do not show can move the genes that it
acts on most, as a variance in squared errors. Both were chosen on real replicates."""


@dataclass(frozen=True)
class Pilot:
    genes: Genes
    """With the size error and the hidden factors taken out."""
    abundance: np.ndarray
    """log2 counts per million."""
    dispersion: np.ndarray
    alpha: AlphaPrior | None
    """None if the dispersion is known."""
    level: np.ndarray
    """The log of the geometric mean of the two groups."""
    level_error: np.ndarray
    estimate: np.ndarray
    """The log fold change, with half a read added to each group."""
    error: np.ndarray
    size_error: float
    correlation: float
    inflation: float
    factors: Factors | None

    @property
    def factor_count(self) -> int:
        return len(self.factors.directions) if self.factors else 0

    @property
    def log_size(self) -> np.ndarray:
        """Without the hidden factors."""
        return self.genes.log_size - (self.factors.offsets(self.genes.design[:, 1]) if self.factors else 0)

    @property
    def widened_error(self) -> np.ndarray:
        return self.error * np.sqrt(self.inflation)

    def units(self) -> dict[str, Any]:
        """Each gene's data, as the declarations take them."""
        genes = self.genes.units()
        return {
            "counts": genes["counts"],
            "log_size": genes["log_size"],
            "estimate": self.estimate,
            "alpha": (self.alpha.shape, self.alpha.rate) if self.alpha else 1 / self.dispersion,
        }

    def resolution(self, fold_change: float | None) -> float:
        """The log fold change that cannot be told from none: by default, a well-measured gene's error."""
        if fold_change:
            return float(np.log(fold_change))
        doubt = _DOUBT * self.correlation if self.factors else 0
        return float(np.quantile(self.error, 0.25) * np.sqrt(self.inflation + doubt))


def first_pass(
    genes: Genes,
    *,
    dispersion: float | None,
    max_size_error: float,
    empirical_null: bool,
    most_factors: int,
    sizes_from_counts: bool,
    alpha_shape: float | None = None,
    alpha_rate: float | None = None,
) -> Pilot:
    depth = np.log(genes.counts.sum(axis=0).mean())
    abundance = average_log_cpm(genes.counts, genes.log_size + depth)
    observed, factors = genes, None
    if dispersion:
        alpha, dispersions, df = None, np.full(len(abundance), dispersion), np.full(len(abundance), 1e6)
    elif genes.residual_df:
        # Only the empirical null allows for the error of this adjustment.
        if empirical_null and (factors := find_factors(genes, abundance, most_factors)):
            genes = replace(genes, log_size=genes.log_size + factors.offsets(genes.design[:, 1]))
        alpha = fit_alpha_prior(Profile(genes, abundance), alpha_shape, alpha_rate)
        dispersions, df = np.exp(-alpha.centre), 2 * alpha.shape + genes.residual_df
    else:
        raise InputError(
            "Each group has one sample, so dispersions cannot be estimated. Give one that is known from "
            "like experiments, as dispersion = 0.1."
        )

    fit = fit_glm(_with_half_a_read(genes), dispersions)
    (level, estimate), (level_error, error) = fit.coef.T, np.linalg.norm(fit.root, axis=-1).T
    if dispersion:
        _warn_if_overdispersed(genes, fit.deviance, dispersion)
    correlation = gene_correlation(observed, observed.means(fit.coef), dispersions)
    spike = Spike(estimate, error, df, _DOUBT * correlation if factors else 0)
    shift = spike.centre(max_size_error) if max_size_error else 0.0
    least = 1 + float(np.median((factors.change_error / error) ** 2)) if factors else 1.0
    inflation = spike.inflation(shift, correlation, least) if empirical_null else 1.0
    _warn_of_corrections(shift, max_size_error, inflation / least)
    if sizes_from_counts and (rival := spike.rival(shift, inflation)):
        warn(
            f"More genes seem to share a log2 fold change of {rival / np.log(2):+.1f} than of zero. Size "
            "factors from the counts are wrong if most genes change one way: every fold change is then "
            "shifted, and unchanged genes are called. Give size_factors from spike-ins or control genes."
        )
    return Pilot(
        replace(genes, log_size=genes.log_size + shift * genes.design[:, 1]),
        abundance,
        dispersions,
        alpha,
        level,
        level_error,
        estimate - shift,
        error,
        shift,
        correlation,
        inflation * (_HEAVIER_TAILS if factors else 1),
        factors,
    )


def _with_half_a_read(genes: Genes) -> Genes:
    """So that a group without reads has a finite estimate."""
    size, side = np.exp(genes.log_size), genes.design[:, 1]
    return replace(genes, counts=genes.counts + size / (2 * size @ (side[:, None] == side)))


def _warn_if_overdispersed(genes: Genes, deviance: np.ndarray, dispersion: float) -> None:
    if genes.residual_df and (share := np.mean(deviance > chdtri(genes.residual_df, 0.001))) > 0.02:
        assumed = "a Poisson likelihood" if dispersion == POISSON else f"a dispersion of {dispersion:g}"
        warn(
            f"{share:.0%} of the genes vary between replicates far more than {assumed} allows, so many "
            "calls will be false. Let the model estimate the dispersions."
        )


def _warn_of_corrections(shift: float, limit: float, inflation: float) -> None:
    """`inflation` is the part that no adjustment for factors accounts for."""
    if limit and abs(shift) > 0.98 * limit:
        warn(
            f"The bulk of the genes differs between the groups by {np.expm1(shift):+.0%} or more, and only "
            "that much was put down to the size factors. Unchanged genes may be called. Check the size "
            "factors, or raise max_size_error."
        )
    elif abs(shift) > _LARGE_ERROR:
        warn(
            f"The bulk of the genes differs between the groups by {np.expm1(shift):+.0%}. That was taken "
            "for an error in the size factors, and removed. If it is real, set max_size_error = 0."
        )
    if inflation > _WIDE:
        warn(
            f"The genes are correlated, and their bulk varies more than the model allows, so the likelihoods "
            f"were widened {inflation**0.5:.2f} times. If most genes really change, this costs power: set "
            "empirical_null = false."
        )
