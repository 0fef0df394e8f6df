"""What every model and backend returns."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.errors import unknown
from countzoo.protocol import Backend, Features, Model, Posterior
from countzoo.results import storage

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from xarray import DataTree

    from countzoo.checks.diagnosis import Diagnosis


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A model fitted to data. Make one with `countzoo.fit` or `countzoo.load`.

    Attributes:
        model: The model, with its options.
        backend: The backend, with its options.
        warnings: What was warned of while fitting.
        timings: Wall seconds of each stage.
    """

    model: Model
    backend: Backend
    warnings: list[str]
    timings: dict[str, float]
    _state: Any
    _posterior: Posterior
    _results: pd.DataFrame
    _versions: dict[str, str]
    _checksums: dict[str, str]
    """Of the data, as `data_checksums` gives them."""
    _config: dict[str, dict[str, Any]] | None = None
    """The sections of the config, if the fit came from one."""

    def results(self, contrast: Any = None, **options: Any) -> pd.DataFrame:
        """The results table. Another `contrast`, or another option of the summary, needs no refit."""
        if contrast is not None:
            options["contrast"] = contrast
        if not options:
            return self._results.copy()
        for name in options:
            if name not in self.model.summary_options:
                raise unknown("option that can change without a refit", name, self.model.summary_options)
        changed = type(self.model)(**dict(self.model) | options)
        return changed.summarise(self._state, self._posterior)

    def estimates(self) -> dict[str, pd.DataFrame]:
        """What was estimated beyond the results, as tables by name: size factors, weights, ..."""
        return self.model.estimates(self._state, self._posterior, self._results)

    def to_arviz(
        self,
        features: str | Iterable[str] | None = None,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        probabilities: bool = False,
        num_draws: int | None = None,
    ) -> DataTree:
        """Draws, sampler statistics and data with labelled dimensions, for all or chosen features.

        Args:
            features: Ids; for `glm_eiv`, pairs as "gene:target".
            log_likelihood: Add each observation's log-likelihood under each draw, with discrete latents
                summed out. It takes 8 bytes for each draw, feature and observation.
            posterior_predictive: Add new counts for each draw, which take as much.
            prior: Add draws from the prior.
            probabilities: Add a group with the posterior probabilities of the discrete latents' values.
            num_draws: Keep at most this many draws of each chain.
        """
        from countzoo.results.arviz import to_datatree

        asked = {
            "log_likelihood": log_likelihood,
            "posterior_predictive": posterior_predictive,
            "prior": prior,
            "probabilities": probabilities,
        }
        return to_datatree(self, features, {group for group in asked if asked[group]}, num_draws)

    def to_anndata(self) -> AnnData:
        """Samples x features: the counts that were modelled, with the model's values for them as layers."""
        from anndata import AnnData

        (_, counts), *layers = self.model.matrices(self._state, self._posterior).items()
        return AnnData(counts.T, layers={name: table.to_numpy().T for name, table in layers})

    def diagnose(self, *, predictive: bool = False) -> Diagnosis:
        """A verdict on the fit, its worst units and what to try.

        Args:
            predictive: Also check that data simulated from the fit look like the data, which takes seconds.
        """
        from countzoo.checks.diagnosis import diagnose
        from countzoo.checks.predictive import check_predictions

        return diagnose(self, check_predictions(self) if predictive else None)

    def plot(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw one of the report's plots, and return its axes.

        Args:
            name: One of `plot_titles()` or its start, in any case; by default the first. Or "predictive
                spread", "predictive zeros" or "predictive ranks".
            ax: Where to draw; by default, in a new pyplot figure.
        """
        from countzoo.report.fit_plots import draw_plot

        return draw_plot(self, name, ax)

    def plot_titles(self) -> list[str]:
        """The plots of this fit's model and backend."""
        from countzoo.report.fit_plots import plots_of

        return [plot.title for plot in plots_of(self)]

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report."""
        from countzoo.report.fit_page import write_report

        write_report(path, self, overwrite=overwrite)

    def export(
        self, path: str | PathLike[str], columns: str = "countzoo", *, overwrite: bool = False, **options: Any
    ) -> None:
        """Write the results for a spreadsheet, where no id turns into a formula.

        Args:
            path: Ends in .xlsx, .csv or .tsv.
            columns: Whose column names to use: "countzoo", "deseq2" or "edger".
            overwrite: Replace an earlier file.
            **options: As for `results`, such as another `contrast`.
        """
        from countzoo.results.spreadsheets import export

        export(self.results(**options), path, columns, overwrite=overwrite)

    def annotate(
        self,
        data: AnnData,
        key: str = "countzoo",
        *,
        on: str | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        """Put the results into `data.varm[key]`, matched by id.

        Args:
            data: Any AnnData with some of the features, in any order.
            key: The table's name.
            on: The column of `data.var` that holds the ids, if `var_names` does not.
            overwrite: Replace an earlier table.
            **options: As for `results`, such as another `contrast`.
        """
        from countzoo.results.annotation import annotate

        annotate(data, self.results(**options), key, on, overwrite=overwrite)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole fit in one file, which `countzoo.load` opens."""
        contents = {
            "model": {"name": self.model.name, **self.model.stored_options()},
            "backend": {"name": self.backend.name, **self.backend.stored_options()},
            "warnings": self.warnings,
            "timings": self.timings,
            "checksums": self._checksums,
            "state": self._state,
            "posterior": self._posterior,
            "results": self._results,
            "versions": self._versions,
            "config": self._config,
        }
        storage.write(path, contents, overwrite=overwrite)

    def _features(self) -> Features:
        problem, posterior = self.model.problem(self._state), self._posterior
        draws = functools.partial(self.backend.draws, problem, posterior)
        return self.model.features(self._state, posterior, Features(problem, draws, posterior.converged))

    def _feature_names(self) -> np.ndarray:
        return self._features().problem.names

    def _repr_html_(self) -> str:
        from countzoo.report.fit_page import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        statuses = ", ".join(
            f"{n:,} {status}" for status, n in self._results["status"].value_counts().items()
        )
        return f"<Fit of {self.model.name} by {self.backend.name}: {statuses}; {len(self.warnings)} warnings>"
