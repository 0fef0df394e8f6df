"""Hidden factors that many genes share, as an offset for each gene and sample.

Such a factor does harm twice. Within the groups it passes for dispersion, and where it happens to line up
with them it passes for a change. So a gene's residuals are shrunk along each factor to the size of its own
noise, which costs no degrees of freedom, and the change that those residuals predict is taken out.
"""

from dataclasses import dataclass

import numpy as np

from countzoo.models.rnaseq.dispersion import neighbour_means
from countzoo.models.rnaseq.glm import Genes

_GENES_PER_FACTOR = 50
_PRIOR_DF = 4
_CLEAR_OF_CHANCE = 1.1
_BISQUARE = 2.5
"""In sds. It is far below the usual 4.685, because half of the genes may really change."""
_STRONGEST, _LEAST_KEPT = 0.02, 0.9


@dataclass(frozen=True)
class Factors:
    directions: np.ndarray
    """Factors x samples: orthonormal, and with a sum of zero in each group."""
    scores: np.ndarray
    """Genes x factors: the log counts along each direction."""
    variance_ratio: np.ndarray
    """Genes x factors: the variance of a score, over that of the gene's own noise."""
    noise: np.ndarray
    """The sd of that noise in a log count."""
    slopes: np.ndarray
    """Genes x factors: the log fold change that a score of 1 predicts."""

    @property
    def change(self) -> np.ndarray:
        return (self.scores * self.slopes).sum(axis=1)

    @property
    def change_error(self) -> np.ndarray:
        """The noise that the scores carry into it."""
        return self.noise * np.linalg.norm(self.slopes, axis=1)

    def offsets(self, side: np.ndarray) -> np.ndarray:
        return self.scores * (1 - self.variance_ratio**-0.5) @ self.directions + np.outer(self.change, side)


def find_factors(genes: Genes, abundance: np.ndarray, most: int) -> Factors | None:
    """None if no factor stands out from chance, or if the factors may be the response itself."""
    size, df = np.exp(genes.log_size), genes.residual_df
    logs, inverse = np.log(genes.counts / size + 0.5), np.linalg.pinv(genes.design)
    poisson = (1 / (size * np.exp(logs @ genes.design @ inverse))).mean(axis=1)
    # What all genes have in common is the size factors' business.
    logs -= np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    outside = np.linalg.qr(genes.design, mode="complete")[0][:, 2:]
    residuals, estimate = logs @ outside, logs @ inverse[1]

    def moderated_sd(residuals: np.ndarray) -> np.ndarray:
        own = np.maximum((residuals**2).mean(axis=1), poisson / 4)
        trend = np.exp(neighbour_means(np.log(own), abundance))
        return np.sqrt((df * own + _PRIOR_DF * trend) / (df + _PRIOR_DF))

    noise = total = moderated_sd(residuals)
    # Factors act on the biological share of a gene's variance, not on the noise of counting.
    share = np.maximum(1 - poisson / total**2, 0)[:, None]
    # The middle directions show the noise, so the factors must be fewer than half.
    if not (most := min(most, (df - 1) // 2, int(share.sum() / _GENES_PER_FACTOR))):
        return None
    chance = _CLEAR_OF_CHANCE * (1 + np.sqrt(df / share.sum())) ** 2  # Marchenko and Pastur's edge.
    for _ in range(3):
        scaled = residuals * np.sqrt(share) / noise[:, None]
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        variances = variances / max(np.median(variances), 1e-6 * variances[-1])
        clear = (variances > chance) & (np.arange(df) >= df - most)
        if not clear.any():
            return None
        scores, ratio = residuals @ axes, 1 + share * (variances - 1) * clear
        noise = moderated_sd(scores / np.sqrt(ratio))

    scores, ratio = scores[:, clear], ratio[:, clear]
    reliability = share * variances[clear] / ratio
    slopes = reliability * _slopes_of_unchanged(scores * reliability, estimate, noise)
    factors = Factors((outside @ axes[:, clear]).T, scores, ratio, noise, slopes)
    return None if _is_response(factors.change, estimate, total) else factors


def _slopes_of_unchanged(scores: np.ndarray, estimate: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Tukey's bisquare regression, from slopes of zero, in which large scores have a bounded say."""
    x, y = np.column_stack([scores, np.ones(len(noise))]) / noise[:, None], estimate / noise
    say, slopes = 1 / (1 + 4 * (x[:, :-1] ** 2).mean(axis=1)), np.zeros(x.shape[1])
    for _ in range(20):
        misfit = np.abs(y - x @ slopes)
        reach = _BISQUARE * np.median(misfit) / 0.6745 + 1e-12
        weighted = x.T * say * np.maximum(1 - (misfit / reach) ** 2, 0) ** 2
        slopes = np.linalg.lstsq(weighted @ x, weighted @ y)[0]
    return slopes[:-1]


def _is_response(change: np.ndarray, estimate: np.ndarray, sd: np.ndarray) -> bool:
    """If many genes change and the samples respond with different strengths, a factor is that response.

    It then explains the clearest changes, which an unrelated factor leaves as they are.
    """
    rows = np.argsort(-np.abs(estimate) / sd)[: int(_STRONGEST * len(sd))]
    return bool(np.median(estimate[rows] * ((1 - _LEAST_KEPT) * estimate[rows] - change[rows])) < 0)
