"""The options of a calibration."""

from typing import ClassVar, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from countzoo.settings import Settings


class Options(Settings):
    name: ClassVar[str] = "calibrate"

    rounds: int = Field(10, ge=2)
    """Data sets to make, each with its own shuffle and effects. Every candidate is fitted to each."""
    changed_share: float = Field(0.1, ge=0, le=0.5)
    """The share of the expressed features, or of a screen's pairs, that get an effect. 0 leaves only
    false calls to count."""
    effect_sd: PositiveFloat = 1.0
    """Their log2 fold changes are normal, with mean 0 and this sd."""
    shuffle: Literal["auto", "across", "within"] = "auto"
    """Make the fake groups "across" both real levels, which become a covariate, or "within" one of them.
    With "auto", across if every candidate's design allows it. A screen takes only "auto"."""
    blocks: list[str] | None = Field(None, examples=[["batch", "donor"]])
    """Sample columns that a shuffle respects. By default, the factors and groupings of all the designs."""
    seed: NonNegativeInt = 0
    """The same seed gives the same data sets."""
