"""All genes' regressions, and a contrast's estimates in them. Given what the genes share, these are exact."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countzoo.design.design import leverages
from countzoo.models.robust_glm import log_scale
from countzoo.models.robust_glm.hidden_variation import Alignment, align, with_stretch
from countzoo.models.robust_glm.low_counts import bending
from countzoo.models.robust_glm.sample_noise import SampleNoise, learn_noise
from countzoo.models.robust_glm.variances import Trend, Variances, fit_variances


@dataclass(frozen=True)
class Regressions:
    logs: np.ndarray
    """Genes x samples, on the scale of `log_scale`."""
    shares: np.ndarray
    """As from `log_scale.depth_shares`."""
    design: np.ndarray
    noise: SampleNoise
    variances: Variances


def regress(logs: np.ndarray, shares: np.ndarray, design: np.ndarray, abundance: np.ndarray) -> Regressions:
    noise = learn_noise(logs, design, abundance)
    variances = fit_variances(noise.mean_squares(logs), len(noise.spreads), Trend(abundance))
    return Regressions(logs, shares, design, noise, variances)


class Comparison:
    """One contrast in every gene. Hidden variation lines up with each contrast in its own way.

    With `recentre`, a shift that the bulk of the genes shares is taken for an error in the size factors.
    """

    def __init__(
        self, genes: Regressions, contrast: np.ndarray, *, recentre: bool, alignment: Alignment | None = None
    ) -> None:
        self._genes, self._contrast, self._recentre = genes, contrast, recentre
        noise, root = genes.noise, np.sqrt(genes.noise.weights)
        self.variance, self._df = genes.variances.posterior()
        weighted = contrast @ np.linalg.pinv(root[:, None] * genes.design)
        self._unit = np.linalg.cholesky(noise.unexplained * weighted @ weighted.T)
        self._weights = np.linalg.solve(self._unit, weighted * root)
        self.bending = bending(genes.logs, genes.design, contrast, noise.weights)
        self._bias = np.linalg.solve(self._unit, self.bending.bias.T).T
        self._loadings, self._plain = noise.loadings(genes.logs), genes.logs @ self._weights.T - self._bias
        self._level_factor, self._df_share = self._unequal_levels()
        self.alignment = alignment or align(
            self._plain, self._loadings, self.variance * self._level_factor, self._df, noise
        )
        self._slopes = self.alignment.slopes.copy()
        self._slopes[-1] *= recentre

    @property
    def df(self) -> np.ndarray:
        return with_stretch(self._df * self._df_share, len(self._contrast))

    @property
    def unadjusted(self) -> np.ndarray:
        """Genes x the contrast's rows, by weighted least squares."""
        return self._plain @ self._unit.T

    @property
    def estimate(self) -> np.ndarray:
        return self.unadjusted - self.alignment.predictors(self._loadings) @ self._slopes @ self._unit.T

    @property
    def root(self) -> np.ndarray:
        """Of the estimate's covariance, for a variance and a widening of 1."""
        return self._unit @ self.alignment.scatter

    @cached_property
    def widening(self) -> np.ndarray:
        """The factor on each gene's variance of the estimate."""
        genes, scatter = self._genes, self.alignment.mean_scatter
        predictors = self.alignment.predictors(self._loadings)
        added = ((predictors @ self.alignment.slope_covariance) * predictors).sum(axis=1)
        if not self._recentre and self.alignment.slopes.any():
            # The size factors' own noise moves all genes alike, in the contrast as in the residuals.
            common = np.average(genes.logs, axis=0, weights=1 / self.variance) @ genes.noise.axes
            added += (common**2 * genes.noise.spreads).mean() / genes.noise.unexplained / scatter
        return (1 + added / self.variance) * self._level_factor

    def standardiser(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix, and a shift for each gene, that take its log counts to its `estimate` over `root`."""
        noise, centre = self._genes.noise, self.alignment.centre
        matrix = self._weights - (noise.axes[:, : noise.factors] @ self._slopes[:-1]).T
        shift = centre @ self._slopes[:-1] - self._slopes[-1] - self._bias
        return np.linalg.solve(self.alignment.scatter, matrix), np.linalg.solve(
            self.alignment.scatter, shift.T
        ).T

    def _unequal_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """A sample's noise depends on its reads, so the residuals may be calmer than the compared samples:
        those of a group without reads have no noise at all. Gives factors on the variance and on its df."""
        genes, weights = self._genes, self._genes.noise.weights
        design = np.sqrt(weights)[:, None] * genes.design
        fitted = genes.logs @ (np.linalg.pinv(design) * np.sqrt(weights)).T @ genes.design.T

        def noise_at(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """That of counting, and the share of the biological variance that shows."""
            counting = log_scale.poisson_variance(levels) * np.minimum(genes.shares, 1) * weights
            return counting, log_scale.slope(levels) ** 2

        in_residuals = (1 - leverages(design)) / genes.variances.df
        in_contrast = (np.linalg.qr((self._weights / np.sqrt(weights)).T)[0] ** 2).mean(axis=1)
        counting, shown = noise_at(fitted)
        biological = np.maximum(self.variance - counting @ in_residuals, 0) / (shown @ in_residuals)
        expected = counting + shown * biological[:, None]
        # A group that has no reads by chance is as noisy as it would be without the effect.
        counting, shown = noise_at(self.bending.null_levels)
        if_null = (counting + shown * biological[:, None]) @ in_contrast
        typical = expected @ in_residuals
        factor = np.maximum(
            np.maximum(expected @ in_contrast, if_null) / np.maximum(typical, self.variance), 1
        )
        # Satterthwaite's share, where it matters: for two like groups their noisier one sets both variances.
        return factor, np.maximum(typical**2 / (expected**2 @ in_residuals), 1 / factor)
