"""The options of `threshold_norm`, beyond those of the shared stages."""

from pydantic import Field

from countzoo.settings import Settings


class Options(Settings):
    by: str | None = Field(None, examples=["slide"])
    """The sample column within whose groups ROIs share a prior. By default "slide", if there is such a
    column; "none" takes all ROIs together."""
