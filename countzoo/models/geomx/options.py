"""The options of the stages that GeoMx models share."""

from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from countzoo.errors import listed, warn
from countzoo.settings import Settings


class BackgroundOptions(Settings):
    min_mean_count: NonNegativeFloat = 0.05
    """An ROI with fewer counts per probe, on average, is left out as nearly empty."""
    min_negative_count: NonNegativeInt = 1
    """An ROI with fewer counts in all its negative probes together is left out: its background is unknown."""
    min_probe_correlation: float | None = Field(None, ge=-1, le=1, examples=[0.85])
    """In a target with three or more probes, leave out the probe that correlates least with the others, if
    its mean correlation is at most this."""
    pool_modules: bool = False
    """Take one background level from the negatives of all probe modules, instead of one for each module."""
    missing: Path | pd.DataFrame | None = Field(None, examples=["missing.csv"])
    """A table of negative counts to treat as missing, with the columns `probe` and `roi`."""
    failed_negatives: Literal["keep", "drop"] = "keep"
    """Whether to "keep" or "drop" a negative probe that has far fewer counts than the others."""
    outliers: Literal["keep", "mask"] = "keep"
    """Whether to "keep" outlying negative counts, or "mask" them and fit the background again. Masking leaves
    out a negative probe or an ROI in which over a fifth of the negative counts are outliers."""
    background_size_factors: str | None = Field(None, examples=["alpha0"])
    """A sample column of background size factors, instead of estimates from the negative probes."""
    background_level: PositiveFloat | None = Field(None, examples=[160.0])
    """The background level, instead of an estimate. Times an ROI's background size factor, it is a negative
    probe's mean count in that ROI."""


class SignalOptions(BackgroundOptions):
    min_signal: float | Literal["none"] = 2.0
    """An ROI is left out unless the 90% quantile of its counts per probe exceeds its background by more than
    this many counts; "none" keeps all."""
    high_genes: PositiveInt | list[str] = 1500
    """How many well-expressed genes give the size factors and the priors; or their names."""
    signal_size_factors: str | None = Field(None, examples=["alpha"])
    """A sample column of signal size factors, instead of estimates. They are scaled to sum to 1."""

    def _signal_sentence(self) -> str:
        background = "given" if self.background_size_factors else "estimated from the negative probes"
        signal = "given" if self.signal_size_factors else "estimated from well-expressed genes"
        return f"Background size factors were {background}, and signal size factors were {signal}."


class PriorOptions(SignalOptions):
    max_background_p: float = Field(1.0, gt=0, le=1, examples=[0.001])
    """Fit only the targets that are above background at this p-value. The others keep their row."""
    background_sd: PositiveFloat = 0.01
    """The prior sd of a target's own background, as a share of the negatives' mean."""
    mean_sd: PositiveFloat = 5.0
    """The prior sd of a target's mean log2 expression, where 0 is a signal as strong as the background."""
    prior_strength: PositiveFloat = 1.0
    """Multiplies the precision of the prior on differences between ROIs, which is learnt from well-expressed
    genes. Below 1, estimates are shrunk less."""
    precision: Path | pd.DataFrame | None = Field(None, examples=["precision.csv"])
    """The prior's precision matrix in log2, instead of a learnt one: a table whose rows and columns are named
    by coefficient, or by ROI in threshold_norm."""

    def _prior_origin(self) -> str:
        return "learnt from well-expressed genes" if self.precision is None else "with a given precision"

    def _weak_priors(self) -> dict[str, str]:
        """For `priors_in_force`."""
        mean = f"Normal(0, {self.mean_sd:g})" if self.precision is None else "normal, with a given precision"
        return {
            "a target's mean log2 expression": mean,
            "a target's background": f"Normal(1, {self.background_sd:g}) times that of the negative probes",
        }

    def warn_if_replaced(self, *options: str) -> None:
        """Of those options of the learnt prior that were set although a precision is given."""
        unused = [name for name in options if getattr(self, name) != type(self).model_fields[name].default]
        if unused and self.precision is not None:
            warn(
                f"The given precision is used as it is, so {listed(unused)} had no effect. Scale it instead."
            )
