"""Cells or samples summed into genes x replicates x conditions, and the contrasts between those."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.counts import sample_column
from countzoo.design.new_samples import level_codes
from countzoo.errors import InputError, listed, unknown, warn

_ENOUGH_DF = 9
_MOST_REPLICATES = 20
"""With more samples than this in a condition, they are taken for cells."""


@dataclass(frozen=True)
class Layout:
    conditions: np.ndarray
    """Named "subgroup:condition" if there are subgroups."""
    levels: np.ndarray
    subgroup: np.ndarray
    """Each condition's own level, and its subgroup's name."""
    samples: np.ndarray
    condition: np.ndarray
    replicate: np.ndarray
    """Each summed sample's name, and its column and row."""

    @property
    def subgroups(self) -> np.ndarray:
        return 1.0 * (pd.unique(self.subgroup)[:, None] == self.subgroup)

    @property
    def replicated(self) -> bool:
        return bool(self.replicate.any())

    @property
    def has_own_noise(self) -> bool:
        """Whether each gene's psi2 is fitted with its effects. Few conditions cannot tell the two apart."""
        return not self.replicated and len(self.conditions) - len(self.subgroups) >= _ENOUGH_DF

    def spread(self, per_sample: np.ndarray, empty: float) -> np.ndarray:
        """From genes x samples to genes x replicates x conditions."""
        table = np.full((len(per_sample), self.replicate.max() + 1, len(self.conditions)), empty)
        table[:, self.replicate, self.condition] = per_sample
        return table


def lay_out(
    data: AnnData, condition: str | None, replicate: str, subgroup: str | None
) -> tuple[Layout, sparse.csr_array]:
    """Also the matrix, summed samples x the data's, that does the summing."""
    ids = data.obs_names.to_series()
    keys = pd.DataFrame(
        {
            "subgroup": sample_column(data.obs, subgroup).astype(str) if subgroup else "",
            "level": sample_column(data.obs, condition).astype(str) if condition else ids,
        },
        ids.index,
    )
    most = keys.value_counts().max()
    if replicate == "auto" and 1 < most <= _MOST_REPLICATES:
        warn(
            f"The samples of a condition, at most {most}, are taken as replicates. "
            'To sum them, set replicate = "none".'
        )
        keys["replicate"] = ids
    else:
        keys["replicate"] = (
            "" if replicate in ("auto", "none") else sample_column(data.obs, replicate).astype(str)
        )

    groups = keys.groupby(list(keys.columns))
    samples = groups.size().index.to_frame(index=False)
    by_condition = samples.groupby(["subgroup", "level"])
    conditions = by_condition.size().index.to_frame(index=False)
    if (lonely := conditions.groupby("subgroup").size() < 2).any():
        where = f" in the subgroups {listed(lonely.index[lonely])}" if subgroup else ""
        raise InputError(
            f"There is only one condition{where}, so there is nothing to compare. Check `condition`."
        )

    def names(table: pd.DataFrame) -> np.ndarray:
        return np.array([":".join(filter(None, row)) for row in table.itertuples(index=False)])

    layout = Layout(
        names(conditions),
        conditions["level"].to_numpy(str),
        conditions["subgroup"].to_numpy(str),
        names(samples),
        by_condition.ngroup().to_numpy(),
        by_condition.cumcount().to_numpy(),
    )
    return layout, sparse.csr_array(
        (np.ones(data.n_obs), (groups.ngroup().to_numpy(), np.arange(data.n_obs)))
    )


def conditions_of(
    samples: pd.DataFrame, layout: Layout, condition: str | None, subgroup: str | None
) -> np.ndarray:
    """The place among the layout's conditions of each sample of another sheet."""
    names = sample_column(samples, condition).astype(str) if condition else samples.index.to_series()
    if subgroup:
        names = sample_column(samples, subgroup).astype(str) + ":" + names
    return level_codes(names.to_frame("condition"), "condition", layout.conditions.tolist())


def contrast_weights(
    layout: Layout, reference: str | None, contrast: dict[str, dict[str, float]] | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Names, and weights as contrasts x conditions; None for the median, which is not linear."""
    identity, same = np.eye(len(layout.conditions)), layout.subgroup[:, None] == layout.subgroup
    if contrast:
        if reference:
            raise InputError("Give a reference or a contrast; not both.")
        return np.array(list(contrast)), np.array(
            [_row(name, weights, layout) for name, weights in contrast.items()]
        )
    reference = reference or "median"
    if reference not in layout.levels:
        if reference not in ("mean", "median"):
            raise unknown("reference", reference, [*pd.unique(layout.levels), "median", "mean"])
        return layout.conditions, identity - same / same.sum(axis=1) if reference == "mean" else None
    controls = same & (layout.levels == reference)
    if not controls.any(axis=1).all():
        lacking = pd.unique(layout.subgroup[~controls.any(axis=1)])
        raise InputError(
            f"The subgroups {listed(lacking)} have no condition {reference!r} to compare with. "
            "Check the labels."
        )
    tested = layout.levels != reference
    return layout.conditions[tested], (identity - controls)[tested]


def _row(name: str, weights: dict[str, float], layout: Layout) -> np.ndarray:
    for condition in weights:
        if condition not in layout.conditions:
            raise unknown(f"condition in the contrast {name!r}", condition, layout.conditions)
    row = np.array([weights.get(condition, 0.0) for condition in layout.conditions])
    if not row.any() or np.abs(layout.subgroups @ row).max() > 1e-6 * np.abs(row).max():
        raise InputError(
            f"The weights of the contrast {name!r} must sum to zero, within each subgroup, "
            "and not all be zero."
        )
    return row
