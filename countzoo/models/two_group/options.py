"""The options that `amap` and `dp_fold_change` share."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat

from countzoo.design.contrast_forms import ContrastSpec
from countzoo.models.rnaseq.options import MinTotal, SizeFactors
from countzoo.models.two_group.hypotheses import Alternative
from countzoo.settings import Settings


class TwoGroupOptions(Settings):
    contrast: ContrastSpec = Field(examples=[["group", "treated", "control"]])
    """[factor, tested, reference]. Samples at the factor's other levels are left out."""
    alternative: Alternative = "two_sided"
    """Look for changes either way ("two_sided"), or only for a "greater" or a "less" mean when tested."""
    min_fold_change: Annotated[float, Field(ge=1)] = 1.0
    """Test for a fold change larger than this, such as 1.5."""
    size_factors: SizeFactors = "tmm"
    min_total: MinTotal = 10
    dispersion: PositiveFloat | None = Field(None, examples=[0.05])
    """One known dispersion for all genes, instead of a prior: variance = mean + dispersion * mean^2."""
    max_size_error: Annotated[float, Field(ge=0, le=1)] = 0.2
    """If the unchanged genes differ between the groups, by a log ratio up to this, it is taken for an error
    in the size factors and removed. 0 trusts the size factors."""
    empirical_null: bool = True
    """Widen the likelihoods if the unchanged genes scatter more than they should and are correlated."""
    max_unwanted_factors: NonNegativeInt = 10
    """The most hidden factors, shared by many genes, to adjust for. None are without empirical_null, or with
    a known dispersion."""
    noise_fold_change: Annotated[float, Field(ge=1)] | None = Field(None, examples=[1.1])
    """A fold change this small is not told from none. By default, a well-measured gene's standard error, or
    a few times that if hidden factors were found."""
