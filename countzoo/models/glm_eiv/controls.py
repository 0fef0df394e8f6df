"""Which cells a target's cells are compared with.

With one guide a cell, a cell that lacks one target has another, so the other cells are no baseline. Each
cell's gene count is then weighted by its probability of carrying the target or a control, and nothing else.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from countzoo.data.sparse_rows import SparseRows
from countzoo.errors import InputError, inform, listed, unknown, warn
from countzoo.models.glm_eiv.carriers import NEGLIGIBLE
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.pairs import NEGATIVE

FEWEST_CONTROL_CELLS = 10
_CONTROL_NAME = (
    r"(?i)(non?[-_. ]?target(ing)?|neg(ative)?[-_. ]?(control|ctrl)|safe[-_. ]?(harbou?r|targeting)"
    r"|scrambled?)([-_. ].*|\d*)|(ntc?|control|ctrl)([-_. ]?(s?g)?[-_. ]?\d+)?"
)
_TYPE_COLUMNS = ("target_type", "type")
_MOSTLY = 2 / 3


@dataclass(frozen=True)
class Weights:
    """Pairs x cells: the probability that the cell belongs in the pair's comparison. Dense only on use."""

    controls: np.ndarray
    own: SparseRows

    @property
    def shape(self) -> tuple[int, int]:
        return self.own.shape

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, rows: Any) -> "Weights":
        return replace(self, own=self.own[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.minimum(self.controls + np.asarray(self.own), 1).astype(dtype or float)


def control_targets(named: list[str] | None, guides: pd.DataFrame, pairs: pd.DataFrame | None) -> list[str]:
    """Those of the option; else of the guides table's types; else of the pairs' types and by their names."""
    targets = pd.Series(guides["target"].unique())
    if named is not None:
        if missing := sorted(set(named) - set(targets)):
            raise unknown("target in control_targets", missing[0], targets)
        return list(dict.fromkeys(named))
    for column in guides.columns.intersection(_TYPE_COLUMNS):
        if (is_control := guides[column].str.fullmatch(_CONTROL_NAME)).any():
            return list(guides["target"][is_control].unique())
    by_type = pd.Series(False, targets.index)
    if pairs is not None and "type" in pairs:
        by_type = targets.map((pairs["type"] == NEGATIVE).groupby(pairs["target"]).all()).eq(True)
    if (by_name := targets.str.fullmatch(_CONTROL_NAME) & ~by_type).any():
        inform(
            f"Taken as control targets by their names: {listed(targets[by_name], 3)}. If that is wrong, set "
            "control_targets."
        )
    return list(targets[by_type | by_name])


def has_one_guide_a_cell(carriers: sparse.csr_array) -> bool:
    """Whether cells have two targets clearly less often than by chance, from targets x cells.

    Counting each cell's guides would not do: a part of a library with many guides a cell has few in each.
    """
    called = carriers > 0.5
    carried, shares = called.sum(axis=0), np.minimum(called.sum(axis=1) / called.shape[1], 1 - 1e-9)
    by_chance = called.shape[1] * (1 - np.prod(1 - shares) * (1 + (shares / (1 - shares)).sum()))
    one, several = (carried == 1).sum(), (carried > 1).sum()
    is_rare = several < 0.75 * by_chance and stats.poisson.cdf(several, by_chance) < 1e-4
    return bool(is_rare and one > _MOSTLY * (one + several))


def exclusive(carriers: sparse.csr_array, is_control: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """From targets x cells: each cell's probability of carrying controls alone; and targets x cells, its
    probability of carrying that target and no other but controls. The latter is zero for a control."""
    log_lacks = carriers.copy()
    log_lacks.data = np.log1p(-np.minimum(carriers.data, 1 - 1e-12))
    no_control, no_target = is_control @ log_lacks, ~is_control @ log_lacks
    controls, own = -np.expm1(no_control) * np.exp(no_target), carriers.copy()
    targeting = (~is_control).repeat(np.diff(own.indptr))
    own.data *= targeting * np.exp(targeting * (no_target[own.indices] - log_lacks.data))
    own.data[own.data < NEGLIGIBLE] = 0
    own.eliminate_zeros()
    return np.where(controls < NEGLIGIBLE, 0, controls), own


def compares_with_controls(options: Options, carriers: sparse.csr_array, control_cells: float) -> bool:
    if options.compare_with == "others":
        return False
    has_controls = control_cells >= FEWEST_CONTROL_CELLS
    if options.compare_with == "controls":
        if not has_controls:
            raise InputError(
                f'compare_with = "controls" needs at least {FEWEST_CONTROL_CELLS} cells that carry a control '
                f"and no other target, and there are {control_cells:.0f}. Name the non-targeting targets in "
                'control_targets, or set compare_with = "others".'
            )
        return True
    if not has_one_guide_a_cell(carriers):
        return False
    if has_controls:
        inform(
            f"Most cells carry one guide, so each target was compared with the {control_cells:,.0f} control "
            "cells and not with all other cells."
        )
    else:
        warn(
            "Most cells carry one guide, but too few control cells are known, so each target was compared "
            "with all other cells. Those carry other targets, whose effects can then pass for this one's. "
            "Name the non-targeting targets in control_targets."
        )
    return has_controls
