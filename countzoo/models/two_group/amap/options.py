"""The options that only `amap` has."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from countzoo.settings import Settings


class Options(Settings):
    likelihood: Literal["negative_binomial", "poisson"] = "negative_binomial"
    """The counts' distribution. Use "poisson" only for technical replicates."""
    components: int | None = Field(None, ge=1, le=20, examples=[3])
    """Normals fitted to the changed genes' log fold changes. By default, as many as BIC prefers, up to 6."""
    abundance_classes: int | None = Field(None, ge=1, le=10, examples=[3])
    """Gammas fitted to the genes' levels. By default, as many as BIC prefers, up to 4."""
    tolerance: PositiveFloat = 5e-3
    """The prior's EM has converged when an iteration raises the log-likelihood by less than this."""
    max_iterations: PositiveInt = 2000
    """Iterations after which the prior's EM is given up as not converged."""
