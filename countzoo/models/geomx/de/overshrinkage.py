"""Targets whose counts reject the effect that the prior leaves them.

Where the prior has no room for an effect, the fit keeps it small and raises the dispersion instead, so a
marker gene can look unchanged. Only a second fit, without that prior, shows it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from countzoo.design.contrasts import Contrast
from countzoo.engine.chunks import take
from countzoo.errors import listed, warn
from countzoo.models.geomx.de.modes import Modes, normal_modes
from countzoo.protocol import Arrays

_LEVEL = 0.1
"""That is 0.05 for one side, as a prior can only err towards zero."""
_LEAST_GAP = 1.0
"""In log2, between two levels or over two sd of a covariate."""


@dataclass(frozen=True)
class Unshrunk:
    """The tested targets' fits with next to no prior on the contrasts. NaN for those that were not judged."""

    coef: np.ndarray
    gain: np.ndarray
    """In log-likelihood, over the fit with the prior."""
    log_likelihood: np.ndarray | None = None

    @classmethod
    def fit(
        cls, units: Arrays, shared: Arrays, weak: np.ndarray, shrunk: Modes, judged: np.ndarray
    ) -> "Unshrunk":
        coef, gain = np.full_like(shrunk.coef, np.nan), np.full(len(judged), np.nan)
        if judged.any():
            free = normal_modes(take(units, judged), shared, weak)
            coef[judged] = np.where(np.isfinite(free.peak)[:, None], free.coef, np.nan)
            gain[judged] = free.log_likelihood - shrunk.log_likelihood[judged]
        return cls(coef, gain, gain + shrunk.log_likelihood)

    def against(self, log_likelihood: np.ndarray) -> "Unshrunk":
        """With the gain over another fit."""
        assert self.log_likelihood is not None
        return replace(self, gain=self.log_likelihood - log_likelihood)

    def columns(
        self,
        coef: np.ndarray,
        converged: np.ndarray,
        contrast: Contrast,
        names: np.ndarray,
        tested: np.ndarray,
    ) -> pd.DataFrame:
        """For all the targets in `names`, given the tested ones' `coef`; with a warning if any is flagged."""
        free, flagged = np.full(len(names), np.nan), np.zeros(len(names), bool)
        if len(contrast.weights) == 1:
            free[tested] = np.where(converged, self.coef @ contrast.weights[0], np.nan)
        flagged[tested] = converged & self.rejects(coef, contrast.weights)
        if flagged.any():
            warn(
                f"For {contrast.name!r}, the counts of {flagged.sum():,} targets reject the effect that the "
                f"prior leaves them ({listed(names[flagged], 3)}; see the columns overshrunk and "
                "unshrunk_log2_fc). Their fold changes may be understated, so far that they are not called. "
                "To test these, fit again with a weaker prior: prior_strength = 0.01, a smaller precision, "
                "or a wider distribution in priors."
            )
        return pd.DataFrame({"unshrunk_log2_fc": free, "overshrunk": flagged})

    def rejects(self, coef: np.ndarray, contrast: np.ndarray) -> np.ndarray:
        """Whether the contrast of `coef` is far from this fit's, and its likelihood significantly lower."""
        gap = np.linalg.norm((self.coef - coef) @ np.linalg.qr(contrast.T)[0], axis=1)
        return (gap > _LEAST_GAP) & (chdtrc(len(contrast), 2 * np.maximum(self.gain, 0)) < _LEVEL)
