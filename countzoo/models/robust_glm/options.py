"""The options of `robust_glm`."""

from countzoo.models.rnaseq.options import Contrast, Formula, MinFoldChange, MinTotal, SizeFactors
from countzoo.settings import Settings


class Options(Settings):
    design: Formula
    contrast: Contrast = None
    size_factors: SizeFactors = "tmm"
    min_total: MinTotal = 10
    min_fold_change: MinFoldChange = 1.0
    empirical_null: bool = True
    """Learn from the bulk of the genes how much hidden variation lies along the contrast, and adjust for it.
    Set it to false only if you expect most genes to change."""

    @property
    def _recentres(self) -> bool:
        """Whether the size factors already assume that the typical gene is unchanged."""
        return isinstance(self.size_factors, str) and self.size_factors in ("tmm", "median_of_ratios")
