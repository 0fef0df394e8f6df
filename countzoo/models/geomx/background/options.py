"""The options of `background`, beyond those of the shared stages."""

from typing import Literal, Self

from pydantic import Field, model_validator

from countzoo.errors import InputError
from countzoo.models.geomx.options import BackgroundOptions


class Options(BackgroundOptions):
    form: Literal["gamma_poisson", "poisson"] = "gamma_poisson"
    """Whether the negative probes' levels have a gamma distribution ("gamma_poisson") or are free
    ("poisson")."""
    by: str | None = Field(None, examples=["slide"])
    """A sample column, such as the slide, within whose groups each negative probe has a level of its own."""
    test: Literal["calibrated", "score", "score_prior", "score_trimmed"] = "calibrated"
    """The test of whether a target is above background: "calibrated", or GeoDiff's "score", "score_prior" or
    "score_trimmed", which call many targets that have no signal."""

    @model_validator(mode="after")
    def _leaves_something_to_fit(self) -> Self:
        if self.form == "poisson" and self.background_size_factors:
            raise InputError(
                'The form "poisson" estimates only the size factors, so background_size_factors leaves it '
                'nothing to fit. Use form = "gamma_poisson".'
            )
        return self
