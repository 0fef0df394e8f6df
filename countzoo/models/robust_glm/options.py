"""The options of `robust_glm`."""

from countzoo.models.priors.option import Priors, priors_field
from countzoo.models.rnaseq.options import (
    Contrast,
    ControlFeatures,
    Formula,
    MinCount,
    MinFoldChange,
    MinTotal,
    SizeFactors,
)
from countzoo.settings import Settings


class Options(Settings):
    design: Formula
    contrast: Contrast = None
    size_factors: SizeFactors = "tmm"
    control_features: ControlFeatures = None
    min_total: MinTotal = 10
    min_count: MinCount = None
    min_fold_change: MinFoldChange = 1.0
    empirical_null: bool = True
    """Learn from the bulk of the genes how much hidden variation lies along the contrast, and adjust for it.
    Set it to false only if you expect most genes to change."""
    priors: Priors = priors_field("effect", variance="each gene's residual variance in natural logs")

    @property
    def _recentres(self) -> bool:
        """Whether the size factors already assume that the typical gene is unchanged."""
        by_ratios = isinstance(self.size_factors, str) and self.size_factors in ("tmm", "median_of_ratios")
        return by_ratios and self.control_features is None
