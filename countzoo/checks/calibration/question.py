"""What the candidates test, read from their options: two levels of a sample column, and what else matters."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.counts import sample_column
from countzoo.design.contrast_forms import named_factors
from countzoo.design.contrasts import resolve_contrasts
from countzoo.design.formula import build_design
from countzoo.design.names import find_level
from countzoo.design.random_terms import outline
from countzoo.errors import InputError, listed, located
from countzoo.protocol import Model


class Levels(NamedTuple):
    factor: str
    tested: str
    reference: str


class Null(NamedTuple):
    """The log2 fold changes that a candidate takes for no change, ends included."""

    lowest: float = 0.0
    highest: float = 0.0

    def holds(self, log2_fc: np.ndarray) -> np.ndarray:
        return (self.lowest <= log2_fc) & (log2_fc <= self.highest)

    def __str__(self) -> str:
        return f"log2_fc in [{self.lowest:.3g}, {self.highest:.3g}]" if any(self) else "no change"


@dataclass(frozen=True)
class Question:
    levels: Levels
    side: np.ndarray
    """For each sample: 1 at the tested level, 0 at the reference and -1 at any other."""
    groupings: list[list[str]]
    """The designs' other factors and their random groupings, each as the columns that define it."""
    unadjustable: dict[str, str]
    """The candidates in which one more covariate cannot absorb the real effects, and why."""


def read_question(models: Mapping[str, Model], samples: pd.DataFrame) -> Question:
    asked: dict[Levels, list[str]] = {}
    for name, model in models.items():
        with located(f"The candidate {name!r} cannot be calibrated"):
            asked.setdefault(_levels(model, samples), []).append(name)
    if len(asked) > 1:
        found = "; ".join(f"{listed(names)}: {list(levels)}" for levels, names in asked.items())
        raise InputError(f"The candidates test different contrasts ({found}). Calibrate one at a time.")
    (levels,) = asked

    groupings, unadjustable = [], {}
    for name, model in models.items():
        if not (design := getattr(model, "design", None)):
            unadjustable[name] = "has no design"
            continue
        parts = outline(design)
        terms = [[column for use in term for column in use.columns] for term in parts.terms]
        together = [term for term in terms if len(term) > 1] + parts.groupings + [parts.slopes]
        if any(levels.factor in columns for columns in together):
            unadjustable[name] = f"has {levels.factor!r} in an interaction or a random term"
        factors = build_design(parts.fixed_part, samples, {levels.factor}).levels
        groupings += [[factor] for factor in factors] + parts.groupings
    others = (tuple(name for name in columns if name != levels.factor) for columns in groupings)
    return Question(
        levels, _sides(levels, samples), [list(each) for each in dict.fromkeys(others) if each], unadjustable
    )


def null_of(model: Model) -> Null:
    margin, sides = math.log2(getattr(model, "min_fold_change", 1)), getattr(model, "alternative", None)
    return Null(-math.inf if sides == "greater" else 0 - margin, math.inf if sides == "less" else margin)


def for_fake_groups(model: Model, levels: Levels, covariate: str | None) -> Model:
    options: dict[str, Any] = dict(model) | {"contrast": list(levels)}
    if covariate:
        options["design"] += f" + {covariate}"
    return type(model)(**options)


def _levels(model: Model, samples: pd.DataFrame) -> Levels:
    spec, formula = getattr(model, "contrast", None), getattr(model, "design", None)
    if not hasattr(model, "contrast") or not (formula or isinstance(spec, list)):
        raise InputError(
            f"{model.name} takes no contrast [factor, tested, reference], so it has no two groups of samples "
            "between which to put known effects. Leave it out."
        )
    factors = named_factors(spec)
    fixed_part = (
        outline(formula).fixed_part if formula else "~ " + " + ".join(f"`{name}`" for name in factors)
    )
    design = build_design(fixed_part, samples, factors)
    first, *more = contrasts = resolve_contrasts(spec, design)
    remedy = "Give one contrast = [factor, tested, reference]."
    if more:
        raise InputError(f"it tests several contrasts, {listed(each.name for each in contrasts)}. {remedy}")
    if len(first.weights) > 1:
        raise InputError(f"{first.name!r} is a joint test, which has no single fold change. {remedy}")
    for factor, rows in design.levels.items():
        for tested, reference in itertools.permutations(rows, 2):
            if np.allclose(rows[tested] - rows[reference], first.weights[0]):
                return Levels(factor, tested, reference)
    raise InputError(
        f"{first.name!r} is a slope or a combination of coefficients, and labels can be shuffled only "
        f"between two levels of a factor. {remedy}"
    )


def _sides(levels: Levels, samples: pd.DataFrame) -> np.ndarray:
    column = sample_column(samples, levels.factor).astype(str)
    tested, reference = (find_level(levels.factor, level, list(column.unique())) for level in levels[1:])
    return np.select([column == tested, column == reference], [1, 0], -1)
