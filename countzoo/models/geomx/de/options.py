"""The options of `threshold_de`, beyond those of the shared stages."""

from typing import Self

from pydantic import Field, model_validator

from countzoo.design.contrast_forms import ContrastSpec
from countzoo.errors import InputError
from countzoo.models.geomx.options import PriorOptions
from countzoo.models.priors.option import LEARNT, Priors, priors_field


class Options(PriorOptions):
    design: str = Field(examples=["~ region"])
    """A formula in the sample sheet's columns."""
    contrast: ContrastSpec = Field(None, examples=[["region", "tubule", "glomerulus"]])
    """[factor, tested, reference]; or {factor = f, control = level}, {all_pairs = f}, {across = f}, a
    coefficient's name, weights, or a list of these. By default, the design's last term."""
    two_step_prior: bool | None = Field(None, examples=[True])
    """Follow GeoDiff: shrink the fold changes with a prior learnt from well-expressed genes, and estimate
    each target's dispersion from its own counts alone. Intervals then often miss a large effect. By default,
    only if `prior_strength`, `precision` or `heavy_tails` is set."""
    heavy_tails: bool | None = Field(None, examples=[False])
    """Whether the two-step prior leaves room for effects far beyond those of well-expressed genes, or is
    normal as in GeoDiff. By default it does, unless `precision` is given."""
    priors: Priors = priors_field("effect", "dispersion")

    @model_validator(mode="after")
    def _shapes_no_unused_prior(self) -> Self:
        if self.two_step_prior is False and self._shapes_prior:
            raise InputError(
                "prior_strength, precision and heavy_tails describe the two-step prior, and two_step_prior "
                "is false. Remove them, or set it to true."
            )
        effect = self.priors.get("effect")
        if effect and (
            self.two_step_prior is False if effect == LEARNT else self.two_step_prior or self._shapes_prior
        ):
            raise InputError(
                f"The prior on effects is given as {effect!r}, which contradicts two_step_prior, "
                'prior_strength, precision or heavy_tails. Remove those; "learnt" is the two-step prior.'
            )
        return self

    @property
    def _shapes_prior(self) -> bool:
        return self.prior_strength != 1 or self.precision is not None or self.heavy_tails is not None

    @property
    def _shrinks(self) -> bool:
        return self.two_step_prior or self._shapes_prior or self.priors.get("effect") == LEARNT

    @property
    def _heavy(self) -> bool:
        return self._shrinks and self.precision is None if self.heavy_tails is None else self.heavy_tails
