"""The options of `custom`."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import Field, NonNegativeFloat

from countzoo.errors import InputError
from countzoo.models.custom.hyperpriors import Hyperpriors
from countzoo.models.rnaseq.options import Contrast, ControlFeatures, MinCount, SizeFactors
from countzoo.settings import Settings

_MIN_TOTAL = 10


class Options(Settings):
    declaration: Callable[..., None] | None = Field(None, exclude=True)
    """A NumPyro function of one feature's `counts`. A stored fit does not keep it."""
    effect: str | None = None
    """The site that holds the fold change, as a natural log. With a design it may hold the design's
    coefficients, and is by default `coef`, or else the only site of that length."""
    shared: dict[str, Any] = Field({}, exclude=True)
    """Arrays that every feature sees. A per-sample one follows the order of the data's samples."""
    per_feature: dict[str, Any] = Field({}, exclude=True)
    """Arrays with a row for each of the data's features, in their order."""
    hyperpriors: Hyperpriors = Field(default_factory=dict)
    """The priors of parameters that all features share, by name, such as {tau = "HalfNormal(1)"}. They are
    learnt from all features, and the function gets them as arguments."""
    design: str | None = None
    """A formula in the sample sheet's columns. The function may then ask for `design`, `log_size` and
    `dispersion_trend`."""
    contrast: Contrast = None
    size_factors: SizeFactors | None = None
    """As for nb_glm, and "tmm" by default if there is a design. The function gets them as `log_size`."""
    control_features: ControlFeatures = None
    min_total: NonNegativeFloat | None = None
    """Features with a smaller total count are not fitted. By default 10 with a design or size factors."""
    min_count: MinCount = None

    def _check_need_of_design(self) -> None:
        """Not when the model is made, since a config may add the design to it."""
        if self.design is not None:
            return
        for option in ("contrast", "min_count"):
            if getattr(self, option) is not None:
                raise InputError(f'The custom option {option!r} needs a design, such as "~ condition".')
        if self.effect is None:
            raise InputError(
                "The custom option 'effect' is required without a design. It names the scalar sample or "
                "deterministic site that holds the fold change, as a natural log."
            )

    @property
    def _normalises(self) -> bool:
        return any(each is not None for each in (self.design, self.size_factors, self.control_features))

    def _with_defaults(self) -> Self:
        """Those of the RNA-seq models, which hold once there are size factors."""
        defaults = {"size_factors": "tmm", "min_total": _MIN_TOTAL}
        return self.model_copy(
            update={name: value for name, value in defaults.items() if getattr(self, name) is None}
        )
