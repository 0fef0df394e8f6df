"""The `Fit` that `split_by` gives. Whatever it does not answer for all subsets asks for one of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from countzoo.api.fit import Fit
from countzoo.data.pseudobulk import label
from countzoo.errors import InputError, unknown
from countzoo.results.fit_data import FitData
from countzoo.results.split_data import SplitData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from countzoo.api.findings import Diagnosis


def as_fit(stored: FitData | SplitData) -> Fit:
    return SplitFit(stored) if isinstance(stored, SplitData) else Fit(stored)


@dataclass(frozen=True, repr=False, eq=False)
class SplitFit(Fit):
    """A fit of each subset of the data. `subsets()` lists them, and `subset(name)` gives one's own fit."""

    _stored: SplitData

    def subsets(self) -> pd.DataFrame:
        return self._stored.overview()

    def subset(self, name: object) -> Fit:
        split, key = self._stored, label(name)
        if key not in split.subsets:
            raise unknown("subset", key, split.subsets)
        if key not in split.fits:
            raise InputError(f"The subset {key!r} has no fit. {split.subsets[key].reason}")
        fit = split.fits[key]
        return Fit(replace(fit, warnings=[*split.common_warnings, *fit.warnings]))

    def estimates(self) -> dict[str, pd.DataFrame]:
        found = self._stored.each(lambda name, fit: Fit(fit).estimates())
        keys = dict.fromkeys(key for tables in found.values() for key in tables)
        return {"subsets": self.subsets()} | {
            key: _stacked({name: tables[key] for name, tables in found.items() if key in tables})
            for key in keys
        }

    def summary(self, site: str, features: str | Iterable[str] | None = None) -> pd.DataFrame:
        wanted = _reusable(features)
        return self._table(lambda fit: fit.summary(site, wanted))

    def predict(
        self, samples: pd.DataFrame | str | PathLike[str], features: str | Iterable[str] | None = None
    ) -> pd.DataFrame:
        wanted = _reusable(features)
        return self._table(lambda fit: fit.predict(samples, wanted))

    def diagnose(self, *, predictive: bool = False, shuffles: bool = False) -> Diagnosis:
        from countzoo.api.findings import Diagnosis
        from countzoo.checks.subsets import combined, diagnose_each

        found = diagnose_each(self._stored, predictive=predictive, shuffles=shuffles)
        return Diagnosis(**vars(combined(self._stored, found)))

    def plot(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        from countzoo.report.named_plots import draw_named
        from countzoo.report.split_page import overview_plots

        try:
            return draw_named(overview_plots(self._stored), name, ax)
        except InputError as error:
            raise InputError(f"{error} For the plots of one subset, use fit.subset(name).plot().") from None

    def plot_titles(self) -> list[str]:
        from countzoo.report.split_page import overview_plots

        return [plot.title for plot in overview_plots(self._stored)]

    def report(self, path: str | PathLike[str], *, overwrite: bool = False, shuffles: bool = True) -> None:
        from countzoo.report.split_page import write_report

        with next(iter(self._stored.fits.values())).computing():
            write_report(path, self._stored, overwrite=overwrite, shuffles=shuffles)

    def _repr_html_(self) -> str:
        from countzoo.report.split_page import notebook_html

        return notebook_html(self._stored)

    def __repr__(self) -> str:
        split = self._stored
        counted = f" in {len(split.fits):,} of {len(split.subsets):,} subsets by {split.column}:"
        return super().__repr__().replace(":", counted, 1)

    def _table(self, of_fit: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = self._stored.each(lambda name, fit: of_fit(Fit(fit)))
        table = pd.concat(tables, names=["subset"])
        is_labelled = any(table.index.names[1:])
        return table if is_labelled else table.reset_index("subset").reset_index(drop=True)


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables with a column for each sample become long, as the subsets share no samples."""
    if next(iter(tables.values())).columns.name == "sample":
        tables = {name: pd.DataFrame({"value": table.stack()}) for name, table in tables.items()}
    return pd.concat(tables, names=["subset"])


def _reusable(features: str | Iterable[str] | None) -> Any:
    return list(features) if isinstance(features, Iterable) and not isinstance(features, str) else features
