"""The fits of all subsets of the data as plain data, and the one way to do a thing for each of them."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from countzoo.design.subsets import Gaps, Variables
from countzoo.engine.padding import padding_to
from countzoo.errors import CountzooWarning, InputError, listed, recorded_warnings, warn
from countzoo.protocol import OK, USABLE, Backend, Model
from countzoo.results.fit_data import FitData
from countzoo.results.overview import count_calls

Value = TypeVar("Value")

NOT_FITTED = "not_fitted"
_MOST_ALIKE = 3
"""More warnings than these that differ only in their names and figures are given once."""


@dataclass(frozen=True)
class Subset:
    sizes: dict[str, int]
    gaps: Gaps
    reason: str = ""
    """Why it has no fit, if so."""


@dataclass(frozen=True, repr=False, eq=False)
class SplitData:
    model: Model
    """As it was asked for. That of a subset may have fewer terms or contrasts."""
    column: str
    variables: Variables
    subsets: dict[str, Subset]
    fits: dict[str, FitData]
    """Of the subsets that have one, which at least one has."""
    largest_design: list[int]
    """As `padding_to` takes it."""
    common_warnings: list[str]
    """Those that were given before the data were split."""
    config: dict[str, dict[str, Any]] | None = None

    @property
    def backend(self) -> Backend:
        return next(iter(self.fits.values())).backend

    @property
    def timings(self) -> dict[str, float]:
        return pd.DataFrame([fit.timings for fit in self.fits.values()]).sum().round(3).to_dict()

    @property
    def reasons(self) -> dict[str, str]:
        return {name: subset.reason for name, subset in self.subsets.items() if subset.reason}

    @property
    def warnings(self) -> list[str]:
        own = {name: fit.warnings for name, fit in self.fits.items()}
        return [*self.common_warnings, *failures(self.reasons), *merged(own, len(self.subsets))]

    @cached_property
    def results(self) -> pd.DataFrame:
        return self._joined({name: fit.results for name, fit in self.fits.items()})

    def summarised(self, **options: Any) -> pd.DataFrame:
        """The results table made anew. A subset that cannot answer another contrast gets a status."""
        asks_anew = "contrast" in options and takes_forms(self.model)
        if asks_anew:
            self.variables.check(options["contrast"])

        def summarise(name: str, fit: FitData) -> pd.DataFrame:
            if not asks_anew:
                return fit.summarised(**options)
            contrast = self.variables.answerable(options["contrast"], self.subsets[name].gaps)
            return fit.summarised(**options | {"contrast": contrast})

        return self._joined(self.each(summarise))

    def each(self, action: Callable[[str, FitData], Value], *, quiet: bool = False) -> dict[str, Value]:
        """For the subsets that have a fit. A refusal becomes a warning, unless all refuse.

        The action's own warnings are passed on if they are new, unless it is to be `quiet`.
        """

        def compute(name: str) -> Value:
            with self.fits[name].computing():
                return action(name, self.fits[name])

        with padding_to(self.largest_design):
            values, reasons, warned = attempt_each(self.fits, compute)
        require_any(values, reasons)
        new = {
            name: [each for each in warned[name] if each not in self.fits[name].warnings] for name in warned
        }
        for message in [
            *failures(reasons, "No result for"),
            *merged({} if quiet else new, len(self.subsets)),
        ]:
            warn(message)
        return values

    def overview(self) -> pd.DataFrame:
        """A row for each subset. Its calls are summed over the contrasts."""
        sizes = pd.DataFrame.from_dict({name: each.sizes for name, each in self.subsets.items()}, "index")
        calls = {name: count_calls(fit.results) for name, fit in self.fits.items()}
        totals = pd.DataFrame({name: each.sum() for name, each in calls.items() if len(each)}).T
        table = sizes.join(totals.reindex(sizes.index).astype("Int64"))
        table["status"] = [_status(self.fits.get(name)) for name in self.subsets]
        table["reason"] = [each.reason for each in self.subsets.values()]
        return table.rename_axis("subset")

    def _joined(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """A subset without a table has the rows of the fullest one, with a status and no values."""
        fullest = max(tables.values(), key=len)
        flags = dict.fromkeys(fullest.select_dtypes(bool), False)
        blank = fullest.filter(["feature", "contrast", "direction"]).assign(status=NOT_FITTED, **flags)
        parts = [tables.get(name, blank) for name in self.subsets]
        table = pd.concat([fullest.head(0), *parts], ignore_index=True)
        table.insert(0, "subset", np.array(list(self.subsets), object).repeat([len(part) for part in parts]))
        return table


def _status(fit: FitData | None) -> str:
    """A fit without any estimate has the status of most of its rows."""
    if fit is None:
        return NOT_FITTED
    return OK if fit.results["status"].isin(USABLE).any() else fit.results["status"].mode()[0]


def takes_forms(model: Model) -> bool:
    """Whether its `contrast` has the forms of `design.contrast_forms`."""
    options = dict(model)
    return "contrast" in options and "condition" not in options


def with_subset_in_contrast(results: pd.DataFrame) -> pd.DataFrame:
    """For what takes a table with one row for each feature and contrast."""
    if "subset" not in results:
        return results
    several = "contrast" in results and results["contrast"].nunique() > 1
    names = results["subset"] + ":" + results["contrast"] if several else results["subset"]
    return results.drop(columns="subset").assign(contrast=names)


def attempt_each(
    names: Iterable[str], action: Callable[[str], Value]
) -> tuple[dict[str, Value], dict[str, str], dict[str, list[str]]]:
    """By subset: the values, the reasons why there is none, and the warnings that came with a value."""
    values, reasons, warned = {}, {}, {}
    for name in names:
        try:
            with _withheld_warnings() as messages:
                values[name] = action(name)
                warned[name] = list(messages)
        except InputError as error:
            reasons[name] = str(error)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            reasons[name] = f"The computation failed ({error}), perhaps for want of data."
    return values, reasons, warned


def require_any(values: Mapping[str, object], reasons: dict[str, str]) -> None:
    """What stops every subset is a mistake in the input."""
    if not values:
        distinct = list(dict.fromkeys(reasons.values()))
        lines = failures(reasons, "For")[:_MOST_ALIKE]
        raise InputError(distinct[0] if len(distinct) == 1 else f"No subset has a result. {' '.join(lines)}")


def failures(reasons: dict[str, str], opening: str = "No fit for") -> list[str]:
    return merged({name: [reason] for name, reason in reasons.items()}, None, opening)


def merged(messages: Mapping[str, list[str]], total: int | None, opening: str = "In") -> list[str]:
    """Each message once, after the names of its subsets. `total` is the number of all subsets."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for name, own in messages.items():
        for message in own:
            kinds.setdefault(_kind(message), {}).setdefault(message, []).append(name)

    def place(names: list[str]) -> str:
        return f"{opening} all {total} subsets" if len(names) == total != 1 else f"{opening} {listed(names)}"

    lines = []
    for alike in kinds.values():
        if len(alike) <= _MOST_ALIKE:
            lines += [f"{place(names)}: {message}" for message, names in alike.items()]
        else:
            example, (first, *_) = next(iter(alike.items()))
            names = list(dict.fromkeys(name for each in alike.values() for name in each))
            lines.append(f"{place(names)}, as here for {first!r}: {example}")
    return lines


def _kind(message: str) -> str:
    """Its words, without the names and figures."""
    bare = re.sub(r"""(?<!\w)('.*?'|".*?")(?!\w)|\d[\d,.]*""", "#", message)
    return re.sub(r"#(, #)*( and # more)?", "#", bare)


@contextmanager
def _withheld_warnings() -> Iterator[list[str]]:
    """Those of the block alone, which are neither shown nor recorded."""
    with recorded_warnings() as messages, warnings.catch_warnings(action="ignore", category=CountzooWarning):
        before = messages[:]
        messages.clear()
        try:
            yield messages
        finally:
            messages[:] = before
