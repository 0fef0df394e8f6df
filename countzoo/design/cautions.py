"""Warnings for a contrast that can be computed, but probably answers another question than was meant."""

import json
from collections.abc import Collection

import numpy as np

from countzoo.design.codes import is_within, joint_codes
from countzoo.design.design import Design
from countzoo.errors import listed, warn

_BETWEEN_SHARE = 0.8


def sample_weights(design: Design, weights: np.ndarray) -> np.ndarray:
    """Samples x rows: how least squares would weigh each sample in the contrast."""
    return design.matrix @ np.linalg.solve(design.matrix.T @ design.matrix, weights.T)


def has_baseline(design: Design, weights: np.ndarray) -> bool:
    return design.has_intercept and bool((np.abs(weights[:, 0]) > 1e-8 * np.abs(weights).max(axis=1)).any())


def warn_of_baseline(design: Design, name: str, weights: np.ndarray) -> None:
    if has_baseline(design, weights):
        warn(
            f"The weights of {name!r} do not cancel each gene's baseline, so it tests the level of "
            "expression and not a change, and will call nearly every gene. Make the weights of a factor's "
            "levels sum to "
            'zero, or ask by name: {factor = "group", tested = ["b", "c"], reference = "a"}.'
        )


def warn_of_recoding(design: Design, named: Collection[str]) -> None:
    """A fit takes a column of numbers as a factor if its own contrast names it. Later contrasts cannot."""
    if design.layout is None:
        return
    named = {name.casefold() for name in named}
    for column in design.layout.recoded:
        if column.casefold() not in named:
            warn(
                f"This fit has {column!r} as a factor, because its own contrast named it. A new fit with "
                f"this contrast alone would give {column!r} one slope, and other results. Write C({column}) "
                f"or I({column}) in the design to say which you mean."
            )
    for column in design.layout.covariates:
        if column.casefold() in named and design.layout.covariates[column] > 2:
            warn(
                f"This fit has one slope for {column!r}, and that is what is tested. A new fit with this "
                f"contrast would take {column!r} as a factor, and give other results. Ask for the slope as "
                f"{json.dumps(column)}, or write C({column}) in the design."
            )


def warn_of_units(design: Design, name: str, weights: np.ndarray) -> None:
    """Samples of one donor are no independent replicates of a difference between donors."""
    layout = design.layout
    if layout is None or not layout.groupings or has_baseline(design, weights):
        return
    directions = np.linalg.qr(sample_weights(design, weights))[0]
    between = [column for column, units in layout.groupings.items() if _lies_between(directions, units)]
    if not between or set(between) & set(layout.modelled):
        return
    column = min(between, key=lambda each: (":" in each, -layout.groupings[each].max()))
    units = layout.groupings[column]
    # A term that gives each unit a coefficient of its own is what the random term replaces.
    kept = [text for term, text in layout.written.items() if not _is_for_each_unit(design, term, units)]
    quoted = column if column.replace(":", "_").isidentifier() else f"`{column}`"
    formula = " + ".join([f"~ {' + '.join(kept)}", *layout.random_terms, f"(1 | {quoted})"])
    by = [
        *column.split(":"),
        *(factor for factor, codes in layout.codes.items() if not is_within(units, codes)),
    ]
    summed = joint_codes([units, *layout.codes.values()], len(units)).max() + 1 < len(units)
    warn(
        f"{name!r} compares whole units of {column!r}, and there are only {units.max() + 1:,} of those, but "
        f"the design counts all {len(units):,} samples as independent. That gives many false calls. Use a "
        "mixed model (nb_mixed, or threshold_mixed for GeoMx) with design = "
        f"{json.dumps(formula, ensure_ascii=False)}"
        + (
            f", or sum the samples of each with pseudobulk = {json.dumps(by, ensure_ascii=False)}."
            if summed
            else "."
        )
    )


def warn_of_positions(design: Design) -> None:
    if design.layout and design.layout.unlike_r:
        warn(
            f"The weights are taken in this order: {listed(design.coefficients, 30)}. R's model.matrix has "
            f"another, as {design.layout.unlike_r}. Check that this is what you meant, or give weights by "
            "name."
        )


def _lies_between(directions: np.ndarray, units: np.ndarray) -> bool:
    """Whether the samples' weights are alike within the units, with several units on each side."""
    sizes = np.bincount(units)[:, None]
    totals = np.column_stack([np.bincount(units, each) for each in directions.T])
    if (totals**2 / sizes).sum() < _BETWEEN_SHARE * directions.shape[1]:
        return False
    involved = np.linalg.norm(totals, axis=1) > 0.05 * np.linalg.norm(totals, axis=1).max()
    if sizes[involved].mean() < 1.3:
        return False
    if directions.shape[1] > 1:
        return bool(involved.sum() >= 2 * (directions.shape[1] + 1))
    return bool(min((totals[involved] > 0).sum(), (totals[involved] < 0).sum()) >= 2)


def _is_for_each_unit(design: Design, term: str, units: np.ndarray) -> bool:
    assert design.layout is not None
    codes, variables = design.layout.codes, design.layout.variables[term]
    if not set(variables) <= set(codes):
        return False
    return is_within(joint_codes([codes[name] for name in variables], len(units)), units)
