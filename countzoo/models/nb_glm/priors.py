"""The priors of the Bayesian analysis, estimated from all genes."""

from dataclasses import dataclass

import numpy as np

from countzoo.models.nb_glm.classical import bulk_inflation
from countzoo.models.rnaseq.dispersion import Profile
from countzoo.models.rnaseq.glm import GLMFit
from countzoo.numerics.mixtures import OFF_CENTRE, component_probabilities, fit_mixture
from countzoo.numerics.spline import spline_maximum, spline_values
from countzoo.numerics.subsample import evenly_by_rank
from countzoo.results.empirical_null import warn_if_inflated

_COMPONENTS = 8
_UNSHRUNK_SCALE = 20.0
_MOST_GENES = 2000


@dataclass(frozen=True)
class EffectPrior:
    """A mixture for each term, and one wide block for the other columns. See `BlockMixture`."""

    blocks: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    centres: np.ndarray
    as_in_first_release: bool = False
    """Such a stored fit keeps its summaries: mixtures centred on zero, and `fdr` from `prob_null` alone."""

    @property
    def shifts(self) -> np.ndarray:
        """Blocks x components: how far from zero each is centred."""
        return np.sqrt(self.blocks @ self.centres.T**2)

    @property
    def typical_sizes(self) -> np.ndarray:
        """The root mean square of each block's coefficients."""
        squares = self.scales**2 + self.shifts**2 / self.blocks.sum(axis=1, keepdims=True)
        return np.sqrt((self.weights * squares).sum(axis=1))

    def touched_by(self, contrast: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.blocks @ np.abs(contrast).sum(axis=0) > 1e-9 * np.abs(contrast).max())

    def narrowest_share(self, coef: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Given coefficients, the probability that all these blocks came from their narrowest components."""
        share = np.full(coef.shape[:-1], float(len(self.blocks) - 1 not in blocks))
        for block in blocks:
            members, scales = self.blocks[block], self.scales[block]
            centres = self.centres * members
            squares = (coef**2 @ members)[..., None] - 2 * coef @ centres.T + (centres**2).sum(axis=1)
            log_densities = -squares / (2 * scales**2) - members.sum() * np.log(scales)
            share *= component_probabilities(log_densities, self.weights[block])[..., 0]
        return share


def fit_effect_prior(fit: GLMFit, terms: list[list[int]], *, empirical_null: bool) -> EffectPrior:
    """From each gene's estimate and its normal likelihood.

    The narrowest scale stands for "no effect". It is as wide as the best-measured genes' standard errors:
    the data can say nothing finer, and a sharper spike is very hard on a sampler. With an empirical null it
    also covers the spread that unchanged genes show beyond their standard errors.
    """
    size = fit.coef.shape[1]
    covariance = fit.root @ fit.root.transpose(0, 2, 1)
    blocks, mixtures, inflations = [], [], [1.0]
    centres = np.zeros((_COMPONENTS + OFF_CENTRE, size))
    for columns in terms:
        estimates, covariances = fit.coef[:, columns], covariance[:, columns][:, :, columns]
        errors = np.sqrt(np.einsum("gii->g", covariances) / len(columns))
        narrowest = np.quantile(errors, 0.1) / 2
        if empirical_null:
            inflations.append(bulk_inflation(fit, np.eye(size)[columns]))
            narrowest += np.median(errors) * np.sqrt(inflations[-1] - 1)
        widest = max(np.linalg.norm(estimates, axis=1).max(initial=0, where=errors < 10), 4 * narrowest, 2)
        blocks.append(np.isin(np.arange(size), columns))
        mixtures.append(fit_mixture(estimates, covariances, np.geomspace(narrowest, widest, _COMPONENTS)))
        centres[:, columns] = mixtures[-1].centres
    warn_if_inflated(max(inflations))
    blocks.append(~np.any(blocks, axis=0) if blocks else np.ones(size, bool))
    weights = [*(each.weights for each in mixtures), np.full(len(centres), 1 / len(centres))]
    scales = [*(each.scales for each in mixtures), np.full(len(centres), _UNSHRUNK_SCALE)]
    return EffectPrior(np.array(blocks, float), np.array(weights), np.array(scales), centres)


def fit_dispersion_prior(profile: Profile, trend: np.ndarray) -> tuple[np.ndarray, float]:
    """The median and log sd of the log-normal prior that maximise the adjusted likelihood's integral.

    The trend follows the mean dispersion, so the median lies below it by a factor that is fitted too.
    """
    rows = evenly_by_rank(profile.abundance, _MOST_GENES)
    grid = profile.log_grid
    fine = np.arange(grid[0] - 6, grid[-1], 0.1)
    # Below the grid the likelihood is taken as level, as it becomes when the noise is Poisson.
    log_likelihood = spline_values(profile.own[rows], np.maximum(fine - grid[0], 0) / np.log(2))
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True)) + 1e-300
    departure = fine - np.log(trend[rows])[:, None]

    def evidence(shift: float, sd: float) -> float:
        prior = np.exp(-0.5 * ((departure - shift) / sd) ** 2) + 1e-300
        return np.log((prior * likelihood).sum(axis=1) / prior.sum(axis=1) + 1e-300).sum()

    sds, shifts = np.geomspace(0.15, 3, 12), np.linspace(-2, 0.25, 10)
    table = np.array([[evidence(shift, sd) for shift in shifts] for sd in sds])
    best_shifts = spline_maximum(table)
    place = spline_maximum(np.diagonal(spline_values(table, best_shifts))[None])[0]
    shift = np.interp(np.interp(place, np.arange(len(sds)), best_shifts), np.arange(len(shifts)), shifts)
    return trend * np.exp(shift), float(np.exp(np.interp(place, np.arange(len(sds)), np.log(sds))))
