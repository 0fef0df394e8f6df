"""Hidden factors that many genes share, estimated from the counts (after Wang, Zhao, Hastie and Owen 2017).

A factor has two parts. The part outside the design shows in the residuals. The part that happens to line up
with the design shows as effects that follow the genes' loadings; it can be told from real effects as long
as those are sparse, or unrelated to the loadings. They are not if many genes change and samples respond with
different strengths: the factor is then the response itself.
"""

import numpy as np

from countzoo.errors import InputError, warn
from countzoo.models.rnaseq.glm import Genes

_LEAST_MEAN_COUNT = 5
_BISQUARE = 4.685
NOTABLE_CALLS = 20


def unwanted_factors(genes: Genes, number: int) -> np.ndarray:
    """Samples x `number` factors, each with sd 1/2 like the design's own covariates."""
    if number >= genes.residual_df:
        raise InputError(
            f"unwanted_factors = {number} leaves no replication: the design has {genes.residual_df} residual "
            f"degrees of freedom. Ask for at most {max(genes.residual_df - 1, 0)}."
        )
    measured = (genes.counts.mean(axis=1) >= _LEAST_MEAN_COUNT) & (np.ptp(genes.counts, axis=1) > 0)
    if measured.sum() < 20 * number:
        raise InputError(
            f"unwanted_factors = {number} needs {20 * number} genes with a mean count of {_LEAST_MEAN_COUNT} "
            f"or more, and there are {measured.sum()}. Ask for fewer factors."
        )
    rates = genes.log_rates()[measured]
    size = genes.design.shape[1]
    axes = np.linalg.qr(genes.design, mode="complete")[0]
    inside, outside = axes[:, :size], axes[:, size:]
    residuals = rates @ outside
    directions, noise = _factor_analysis(residuals, number, 1 / genes.counts[measured].mean(axis=1))

    # The mean over samples is each gene's own level, about which the factors say nothing.
    varying = inside - inside.mean(axis=0)
    loadings = np.column_stack([residuals @ directions, np.ones(len(rates))]) / noise[:, None]
    aligned = np.array([_robust_slopes(loadings, rates @ axis / noise)[:number] for axis in varying.T])
    factors = outside @ directions + varying @ aligned
    factors *= np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(number)])
    return factors / (2 * np.sqrt((factors**2).mean(axis=0)))


def warn_if_absorbed(contrast: str, calls: int, unadjusted_calls: int) -> None:
    """Factors that take away noise leave about as many calls, or more."""
    if unadjusted_calls >= NOTABLE_CALLS and calls < unadjusted_calls / 2:
        warn(
            f"The unwanted factors may have absorbed the effect: {contrast!r} has {calls:,} calls with them "
            f"and at least {unadjusted_calls:,} without. If many genes change and samples respond unequally, "
            "factors line up with the response, and the empirical null takes the rest for noise. Unless you "
            "suspect a hidden batch that differs between the groups, use robust_glm or unwanted_factors = 0."
        )


def _factor_analysis(residuals: np.ndarray, number: int, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Principal directions with each gene scaled by the noise that they leave, and that noise's sd."""
    df = residuals.shape[1]
    total = (residuals**2).sum(axis=1)
    variance = total / df + floor
    for _ in range(20):
        scaled = residuals / np.sqrt(variance)[:, None]
        directions = np.linalg.eigh(scaled.T @ scaled)[1][:, : -number - 1 : -1]
        left = (total - ((residuals @ directions) ** 2).sum(axis=1)) / (df - number)
        # A few degrees of freedom at the typical value stop a gene that fits by luck from taking over.
        typical = floor + max(np.median(left - floor), 0)
        variance = ((df - number) * left + 4 * typical) / (df - number + 4)
    return directions, np.sqrt(variance)


def _robust_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Tukey's bisquare regression, in which genes with real effects count for nothing."""
    weights = np.ones(len(y))
    for _ in range(50):
        slopes = np.linalg.lstsq(x * weights[:, None], y * weights)[0]
        misfit = np.abs(y - x @ slopes)
        scale = _BISQUARE * np.median(misfit) / 0.6745 + 1e-12
        weights = np.maximum(1 - (misfit / scale) ** 2, 0)
    return slopes
