"""The options of `threshold`, beyond those of the shared stages."""

from typing import Literal

from countzoo.settings import Settings


class Options(Settings):
    form: Literal["threshold", "convolution"] = "threshold"
    """A negative binomial with a "threshold" in its mean, or the exact and much slower "convolution" of a
    Poisson background and a negative binomial signal."""
    threshold: Literal["estimate", "background"] = "estimate"
    """Whether to "estimate" the threshold with the size factors, or hold it at the "background" level."""
    weak_priors: bool = False
    """Give laplace the weak priors of the other backends, instead of flat ones, so that all fit the same
    posterior."""
