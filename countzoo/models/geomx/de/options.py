"""The options of `threshold_de`, beyond those of the shared stages."""

from pydantic import Field

from countzoo.design.contrasts import ContrastSpec
from countzoo.settings import Settings


class Options(Settings):
    design: str = Field(examples=["~ region"])
    """A formula in the sample sheet's columns."""
    contrast: ContrastSpec = Field(None, examples=[["region", "tubule", "glomerulus"]])
    """[factor, tested, reference]; or {factor = f, control = level}, {all_pairs = f}, {across = f}, a
    coefficient's name, weights, or a list of these. By default, the design's last term."""
    heavy_tails: bool | None = Field(None, examples=[False])
    """Whether the prior leaves room for effects far beyond those of well-expressed genes, or is normal. By
    default it does, unless `precision` is given."""
