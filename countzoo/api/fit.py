"""The public `Fit`. Its methods import what they need when they are called, to keep a start short."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from countzoo.errors import InputError
from countzoo.protocol import Backend, Model
from countzoo.results.fit_data import FitData
from countzoo.results.split_data import SplitData, with_subset_in_contrast
from countzoo.results.storage import write_fit

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from xarray import DataTree

    from countzoo.api.findings import Diagnosis

_NOT_SPLIT = "This fit has no subsets. To fit each cell type, give split_by."


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A model fitted to data. Make one with `countzoo.fit` or `countzoo.load`.

    Attributes:
        model: The model, with its options.
        backend: The backend, with its options.
        warnings: What was warned of while fitting.
        timings: Wall seconds of each stage.
    """

    _stored: FitData | SplitData

    @property
    def _data(self) -> FitData:
        """For whatever needs a single fit."""
        if isinstance(split := self._stored, SplitData):
            raise InputError(
                f"This needs the fit of one subset, and there is one for each {split.column!r}. Choose it "
                f"first, as in fit.subset({next(iter(split.fits))!r})."
            )
        return split

    @property
    def model(self) -> Model:
        return self._stored.model

    @property
    def backend(self) -> Backend:
        return self._stored.backend

    @property
    def warnings(self) -> list[str]:
        return self._stored.warnings

    @property
    def timings(self) -> dict[str, float]:
        return self._stored.timings

    def results(self, contrast: Any = None, **options: Any) -> pd.DataFrame:
        """The results table. Another `contrast`, or another option of the summary, needs no refit."""
        if contrast is not None:
            options["contrast"] = contrast
        return self._stored.summarised(**options) if options else self._stored.results.copy()

    def subsets(self) -> pd.DataFrame:
        """After `split_by`: each subset's cells, donors and calls, or the reason why it has no fit."""
        raise InputError(_NOT_SPLIT)

    def subset(self, name: object) -> Fit:
        """After `split_by`: one subset's own fit, as if it had been made alone."""
        raise InputError(_NOT_SPLIT)

    def estimates(self) -> dict[str, pd.DataFrame]:
        """What was estimated beyond the results, as tables by name: size factors, weights, ..."""
        with self._data.computing():
            return self.model.estimates(self._data.state, self._data.posterior, self._data.results)

    def summary(self, site: str, features: str | Iterable[str] | None = None) -> pd.DataFrame:
        """A site's posterior mean, sd and 95% interval on its own scale, for every feature.

        Args:
            site: Any name in the posterior of `to_arviz`. One with several values has a row for each.
            features: Ids, if not all are wanted.
        """
        from countzoo.results.site_summary import site_summary

        with self._data.computing():
            return site_summary(self._data, site, features)

    def predict(
        self, samples: pd.DataFrame | str | PathLike[str], features: str | Iterable[str] | None = None
    ) -> pd.DataFrame:
        """For each feature and sample, the expected count and 95% intervals for it and for a new count.

        Args:
            samples: A sample sheet with the design's columns. A sample has a typical library size, or its own
                if it is one of the fit's, unless there is a column `library_size`.
            features: Ids, if not all are wanted.
        """
        from countzoo.inference.predictions import predict

        with self._data.computing():
            return predict(self._data, samples, features)

    def declaration(self, feature: str) -> tuple[Callable[..., None], dict[str, Any]]:
        """One feature's NumPyro function and its keyword arguments, for NumPyro's own tools.

        What was learnt from all features is among the arguments. If the fit has one fold change for each
        feature, that is the deterministic site `log2_fc`.

        Args:
            feature: Its id; for `glm_eiv`, a pair as "gene:target".
        """
        from countzoo.results.declaration import declaration_of

        with self._data.computing():
            return declaration_of(self._data, feature)

    def to_arviz(
        self,
        features: str | Iterable[str] | None = None,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        prior_predictive: bool = False,
        log_prior: bool = False,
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
            prior_predictive: Add counts drawn from the prior, to check it against the data.
            log_prior: Add each latent site's log prior density under each draw, for ArviZ's `psense`.
            probabilities: Add a group with the posterior probabilities of the discrete latents' values.
            num_draws: Keep at most this many draws of each chain.
        """
        from countzoo.results.arviz import to_datatree

        asked = {
            "log_likelihood": log_likelihood,
            "posterior_predictive": posterior_predictive,
            "prior": prior,
            "prior_predictive": prior_predictive,
            "log_prior": log_prior,
            "probabilities": probabilities,
        }
        with self._data.computing():
            return to_datatree(self._data, features, {group for group in asked if asked[group]}, num_draws)

    def to_anndata(self) -> AnnData:
        """Samples x features: the counts that were modelled, with the model's values for them as layers."""
        from anndata import AnnData

        with self._data.computing():
            (_, counts), *layers = self.model.matrices(self._data.state, self._data.posterior).items()
        return AnnData(counts.T, layers={name: table.to_numpy().T for name, table in layers})

    def diagnose(self, *, predictive: bool = False, shuffles: bool = False) -> Diagnosis:
        """A verdict on the fit, its worst units and what to try.

        Args:
            predictive: Also check that data simulated from the fit look like the data, which takes seconds.
            shuffles: Also check the error rate, by refitting some features with shuffled labels.
        """
        from countzoo.api.findings import Diagnosis
        from countzoo.checks.diagnosis import diagnose
        from countzoo.checks.null_shuffles import check_shuffles
        from countzoo.checks.predictive import check_predictions

        with self._data.computing():
            found = diagnose(
                self._data,
                check_predictions(self._data) if predictive else None,
                check_shuffles(self._data) if shuffles else None,
            )
        return Diagnosis(**vars(found))

    def plot(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw one of the report's plots, and return its axes.

        Args:
            name: One of `plot_titles()` or its start, in any case; by default the first. Or "predictive
                spread", "predictive zeros" or "predictive ranks".
            ax: Where to draw; by default, in a new pyplot figure.
        """
        from countzoo.report.fit_plots import draw_plot

        with self._data.computing():
            return draw_plot(self._data, name, ax)

    def plot_titles(self) -> list[str]:
        """The plots of this fit's model and backend."""
        from countzoo.report.fit_plots import plots_of

        with self._data.computing():
            return [plot.title for plot in plots_of(self._data)]

    def report(self, path: str | PathLike[str], *, overwrite: bool = False, shuffles: bool = True) -> None:
        """Write a self-contained HTML report.

        Args:
            path: The file to write.
            overwrite: Replace an earlier file.
            shuffles: Check the error rate, as `diagnose` does with this option.
        """
        from countzoo.report.fit_page import write_report

        with self._data.computing():
            write_report(path, self._data, overwrite=overwrite, shuffles=shuffles)

    def export(
        self, path: str | PathLike[str], columns: str = "countzoo", *, overwrite: bool = False, **options: Any
    ) -> None:
        """Write the results for a spreadsheet, where no id turns into a formula.

        Args:
            path: Ends in .xlsx, .csv, .tsv or .parquet.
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

        annotate(data, with_subset_in_contrast(self.results(**options)), key, on, overwrite=overwrite)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole fit in one file, which `countzoo.load` opens."""
        write_fit(path, self._stored, overwrite=overwrite)

    def _repr_html_(self) -> str:
        from countzoo.report.fit_page import notebook_html

        with self._data.computing():
            return notebook_html(self._data)

    def __repr__(self) -> str:
        statuses = ", ".join(
            f"{n:,} {status}" for status, n in self._stored.results["status"].value_counts().items()
        )
        return f"<Fit of {self.model.name} by {self.backend.name}: {statuses}; {len(self.warnings)} warnings>"
