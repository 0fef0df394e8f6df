"""The sources that the models cite, and the sentences that their methods paragraphs share."""

from typing import Any

CLC = "CLC Genomics Workbench manual, The GLM model."
GEODIFF = "Yang L. (2021). GeoDiff Description."
GLM_EIV = "A generalized errors-in-variables model, with application to single-cell CRISPR screens (note)."
MASH = (
    "Liu Y. et al. A flexible model for correlated count data, with application to multi-condition "
    "differential expression analyses of single-cell RNA sequencing data. arXiv:2210.00697."
)
TWO_GROUPS = (
    "Liu P., Liu F. and Wang C. (2013). A Novel Bayesian Approach for Differential Gene Expression Analysis "
    "with RNA-seq Data (slides)."
)
AMAP_TEST = "Si and Liu (2013), Biometrics, as credited in those slides."
MODERATED_T = "Smyth (2004), for variances that are moderated by a prior learnt from all genes."
HIDDEN_FACTORS = "Wang, Zhao, Hastie and Owen (2017), for hidden factors that line up with a contrast."

ADJUSTED_P = "P-values were adjusted by the Benjamini-Hochberg procedure."
ADJUSTED_TAILS = (
    "The false discovery rate is the Benjamini-Hochberg adjustment of twice the posterior's smaller tail."
)
MEAN_NULL = (
    "The false discovery rate of a gene is the mean posterior probability of the null among the genes that "
    "are at least as sure."
)
_SIZE_METHODS = {
    "tmm": "trimmed means of M values (TMM)",
    "median_of_ratios": "the median of ratios",
    "total": "total counts",
}


def library_sentence(size_factors: Any, min_total: float) -> str:
    method = _SIZE_METHODS.get(size_factors) if isinstance(size_factors, str) else None
    return (
        f"Genes with a total count below {min_total:g}, or without reads, were left out, and samples were "
        f"normalised by {method or 'given size factors'}."
    )


def margin_sentence(min_fold_change: float) -> str:
    return f"The null was a change of at most {min_fold_change:g}-fold." if min_fold_change > 1 else ""
