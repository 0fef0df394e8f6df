"""The factors and covariates of a design: checked, coded, and reduced to a few balanced points."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from countzoo.data.counts import sample_column
from countzoo.design.codes import is_within
from countzoo.design.syntax import MAX_COLUMNS, usage
from countzoo.errors import InputError, listed, warn
from countzoo.readers.notation import MISSING_WORDS

_INTERCEPT = Term([Factor("1", eval_method="literal")])
_EXTRA_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs, "sin": np.sin, "cos": np.cos}


@dataclass(frozen=True)
class Variable:
    """One factor or covariate, as a set of equally weighted points.

    A factor's points are its levels. A covariate's points have the mean and covariance of its samples,
    which is all that a linear model can see of it. Rows of `full` and `reduced` are the points, in the
    coding used without and with an intercept.
    """

    name: str
    levels: list[str]  # empty for a covariate
    full: np.ndarray
    reduced: np.ndarray

    def codes(self, column: pd.Series) -> np.ndarray:
        """Each sample's level, by number."""
        places = pd.Index(self.levels).get_indexer([str(level) for level in column.cat.categories])
        return places.astype(np.int32)[column.cat.codes]


def model_frame(
    parts: Sequence[Factor], samples: pd.DataFrame, factors: Collection[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns that the formula reads, and for each expression that is a factor, its column."""
    columns: dict[str, pd.Series] = {}
    factor_columns: dict[str, str] = {}
    first_use: dict[str, str] = {}
    named = {name.casefold() for name in factors}
    for part in parts:
        use = usage(part)
        bare = part.eval_method is Factor.EvalMethod.LOOKUP
        for name in use.columns:
            column = sample_column(samples, name)
            numeric = column.dtype.kind in "iuf"
            asked = use.declared_factor or (bare and name.casefold() in named)
            is_factor = asked or (bare and not numeric)
            earlier = first_use.setdefault(name, part.expr)
            if earlier != part.expr and (is_factor or earlier in factor_columns):
                raise InputError(
                    f"The design uses the factor {name!r} in two forms, {earlier!r} and {part.expr!r}. "
                    "Write it the same way in every term."
                )
            if is_factor:
                columns[name] = _as_factor(column, asked)
                factor_columns[part.expr] = name
            elif numeric:
                columns[name] = column.astype(float)
                if bare:
                    _warn_if_labels(columns[name], samples)
            else:
                raise InputError(
                    f"{part.expr!r} needs numbers, but the column {name!r} holds "
                    f"{listed(column.unique(), 4)}. Correct the column, or use it as a factor."
                )
    return pd.DataFrame(columns, index=samples.index), factor_columns


def _as_factor(column: pd.Series, asked: bool) -> pd.Series:
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(str)
    factor = column.astype("category").cat.remove_unused_categories()
    levels = [
        int(level) if isinstance(level, float) and level.is_integer() else level
        for level in factor.cat.categories.tolist()
    ]
    if len(levels) < 2:
        raise InputError(
            f"The factor {column.name!r} has only one level, {listed(levels)}, so it has no effect to "
            "estimate. Remove it from the design."
        )
    if len(levels) > MAX_COLUMNS:
        raise InputError(
            f"The factor {column.name!r} has {len(levels):,} levels, and a design may have at most "
            f"{MAX_COLUMNS:,} columns. If it is a measurement, make sure that it holds only numbers."
        )
    warn_if_mistyped(str(column.name), [level for level in levels if isinstance(level, str)], asked)
    return factor.cat.rename_categories(pd.Index(levels, dtype=object))  # or 2 beside 0.5 becomes 2.0


def _warn_if_labels(column: pd.Series, samples: pd.DataFrame) -> None:
    if _behaves_as_labels(column, samples):
        name, values = str(column.name), np.unique(column)
        shown = ", ".join(f"{value:.0f}" for value in values[:10]) + ", ..." * (len(values) > 10)
        warn(
            f"The column {name!r} holds only the numbers {shown} and "
            "is used as a continuous covariate, with one slope. If they are labels, write "
            f"C({name if name.isidentifier() else f'`{name}`'}) in the design."
        )


def _behaves_as_labels(column: pd.Series, samples: pd.DataFrame) -> bool:
    """Labels recur, and are either counted off or arbitrary. Doses and times recur too, but are round."""
    values, codes, sizes = np.unique(column, return_inverse=True, return_counts=True)
    # With two values, a slope and a factor are the same model.
    if len(values) < 3 or len(values) == len(column) or (values != np.floor(values)).any():
        return False
    if len(values) <= 10 and np.isin(values, np.arange(13)).all():
        return True
    if np.abs(values).max() > 2**53 or (sizes[codes] > 1).mean() < 0.8:
        return False
    # Ages in a large study recur as well, but thin out towards their ends.
    if len(values) > 15 and sizes.max() > 4 * max(sizes[0], sizes[-1]):
        return False
    if (np.diff(values) == 1).all():
        return True
    is_round = values[0] <= 0 or (np.gcd.reduce(values.astype(np.int64)) > 1 and np.ptp(values) > values[0])
    if is_round or ((values[1:] >= 2 * values[:-1]).all() and values[0] <= 1):
        return False
    # A measurement of each donor, such as the age, recurs because the donor does.
    texts = (pd.factorize(other.astype(str))[0] for _, other in samples.items() if other.dtype.kind == "O")
    of_donors = any(units.max() + 1 < len(units) and is_within(units, codes) for units in texts)
    return not (of_donors and len(values) > 3 and values[-1] <= 120)


def warn_if_mistyped(name: str, levels: list[str], asked: bool) -> None:
    if missing := [level for level in levels if level in MISSING_WORDS]:
        warn(
            f"In the factor {name!r}, {listed(missing)} counts as a level of its own. If it marks missing "
            "values, fill them in or leave those samples out."
        )
    folded = pd.Index([level.strip().casefold() for level in levels])
    if alike := [level for level, twin in zip(levels, folded.duplicated(keep=False), strict=True) if twin]:
        warn(f"The factor {name!r} has levels that differ only in case or spacing: {listed(alike)}.")
    numbers = [level for level in levels if re.fullmatch(r"[-+<>]?[\d.,\s]*\d%?", level)]
    if not asked and 2 * len(numbers) > len(levels) and not all(level.isdigit() for level in levels):
        odd = [level for level in levels if level not in numbers] or levels
        warn(
            f"The column {name!r} looks numeric but is text ({listed(odd, 4)}), so it is used as a factor. "
            "For a continuous covariate, write plain numbers with a decimal point; for a factor, use C()."
        )


def model_matrix(
    terms: Sequence[Term], frame: pd.DataFrame, fitted: pd.DataFrame | None = None
) -> ModelMatrix:
    """Evaluate terms that `usage` has passed. Centres and knots are those of `fitted`, if it is given."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            recipe = SimpleFormula(terms) if fitted is None else model_matrix(terms, fitted).model_spec
            return recipe.get_model_matrix(
                frame, context=_EXTRA_FUNCTIONS, output="numpy", na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot evaluate {listed(term for term in terms if term.degree)} in the design: {error}"
        ) from None


def factor_variable(part: Factor, frame: pd.DataFrame, name: str) -> Variable:
    one_of_each = frame[[name]].drop_duplicates(ignore_index=True).sort_values(name)
    levels, (full, reduced) = [str(level) for level in one_of_each[name]], _codings(part, one_of_each)
    # In the order of the coding, and with the level that it leaves at zero first.
    order = np.lexsort([full.argmax(axis=1), reduced.any(axis=1) | ("contr.poly" in part.expr)])
    return Variable(name, [levels[at] for at in order], full[order], reduced[order])


def covariate_variable(part: Factor, frame: pd.DataFrame) -> Variable:
    full, reduced = covariate_codings(part, frame)
    centred = full - full.mean(axis=0)
    directions = np.linalg.qr(centred)[0].T * np.sqrt(full.shape[1] / len(full))

    def points(coded: np.ndarray) -> np.ndarray:
        mean = coded.mean(axis=0)
        spread = directions @ (coded - mean)
        return np.vstack([mean - spread, mean + spread])

    return Variable(part.expr, [], points(full), points(reduced))


def covariate_codings(
    part: Factor, frame: pd.DataFrame, fitted: pd.DataFrame | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Its columns without and with an intercept."""
    full, reduced = _codings(part, frame, fitted)
    if (bad := ~np.isfinite(full).all(axis=1)).any():
        raise InputError(
            f"{part.expr!r} in the design is not a finite number for the samples "
            f"{listed(frame.index[bad])}. Correct their values, or change the expression."
        )
    return full, reduced


def _codings(
    part: Factor, frame: pd.DataFrame, fitted: pd.DataFrame | None = None
) -> tuple[np.ndarray, np.ndarray]:
    full = np.asarray(model_matrix([Term([part])], frame, fitted), dtype=float)
    with_intercept = np.asarray(model_matrix([_INTERCEPT, Term([part])], frame, fitted), dtype=float)
    return full, with_intercept[:, 1:]
