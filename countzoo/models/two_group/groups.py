"""The two groups of samples that a contrast names, with their counts and sizes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from countzoo.data.counts import dense_counts, sample_column, unknown_column
from countzoo.data.ids import same_but_for_case
from countzoo.design.contrast_forms import ContrastSpec
from countzoo.design.formula import build_design
from countzoo.design.names import find_level
from countzoo.design.offsets import gene_offsets
from countzoo.errors import InputError, listed
from countzoo.models.rnaseq.glm import Genes
from countzoo.models.rnaseq.options import enough_reads


@dataclass(frozen=True)
class Groups:
    factor: str
    levels: list[str]
    """All of the factor's. Samples of those that are not compared are left out."""
    pair: list[str]
    """Tested, then reference."""
    features: np.ndarray
    samples: np.ndarray
    tested: np.ndarray
    """Which features passed the filter. `genes` has a row for each of those."""
    genes: Genes
    """Its design is a constant and `side`."""

    @property
    def names(self) -> np.ndarray:
        return self.features[self.tested]

    @property
    def side(self) -> np.ndarray:
        """1/2 for a tested sample and -1/2 for one of the reference."""
        return self.genes.design[:, 1]

    def direction(self, contrast: ContrastSpec) -> int:
        """1 for the contrast that was fitted, and -1 for its reverse."""
        factor, *given = two_levels(contrast)
        pair = [find_level(factor, level, self.levels) for level in given] if factor == self.factor else []
        if sorted(pair) != sorted(self.pair):
            raise InputError(
                f"This fit has only the samples of {listed(self.pair)} in {self.factor!r}. For the contrast "
                f"{contrast}, fit again."
            )
        return 1 if pair == self.pair else -1


def two_levels(contrast: ContrastSpec) -> tuple[str, Any, Any]:
    match contrast:
        case [str(factor), str() | int() | float() as tested, str() | int() | float() as reference]:
            return factor, tested, reference
    raise InputError(
        f"This model compares two groups, so its contrast is [factor, tested, reference], not {contrast!r}. "
        "Fit it once for each pair of groups, or use nb_glm."
    )


def read_groups(data: AnnData, contrast: ContrastSpec, size_factors: Any, min_total: float) -> Groups:
    factor, *given = two_levels(contrast)
    if factor not in data.obs and not same_but_for_case(factor, data.obs.columns):
        raise unknown_column(data.obs, factor, "sample column in the contrast")
    labels = sample_column(data.obs, factor)
    if labels.nunique() < 2:
        raise InputError(f"All samples have the same {factor!r}. Name a column that has two groups.")
    # Messages give the column's own name, unless a formula could misread it.
    name = factor if re.fullmatch(r"[A-Za-z][\w .-]*", factor) else "groups"
    design = build_design(f"~ `{name}`", labels.to_frame(name), {name})
    (rows,) = design.levels.values()
    pair = [find_level(factor, level, list(rows)) for level in given]
    if pair[0] == pair[1]:
        raise InputError(f"The contrast compares {pair[0]!r} with itself. Name two levels of {factor!r}.")
    in_tested, in_reference = (np.isclose(design.matrix, rows[level]).all(axis=1) for level in pair)
    used = in_tested | in_reference

    counts = dense_counts(data)
    tested = enough_reads(counts[:, used], min_total)
    # Sizes come from all samples, as they would for any other contrast of the same experiment.
    log_size = gene_offsets(size_factors, counts[tested], data, tested)[..., used]
    side = in_tested[used] - 0.5
    genes = Genes(
        counts[tested][:, used],
        log_size - log_size.mean(),
        np.ones(len(side)),
        np.column_stack([np.ones(len(side)), side]),
    )
    features, samples = data.var_names.to_numpy(str), data.obs_names.to_numpy(str)[used]
    return Groups(factor, list(rows), pair, features, samples, tested, genes)
