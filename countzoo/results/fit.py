"""What every model and backend returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from countzoo.errors import unknown
from countzoo.protocol import Backend, Model, Posterior
from countzoo.results import storage

if TYPE_CHECKING:
    from anndata import AnnData
    from xarray import DataTree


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
        probabilities: bool = False,
    ) -> DataTree:
        """Draws, sampler statistics and data with labelled dimensions, for all or chosen features.

        Args:
            features: Ids; for `glm_eiv`, pairs as "gene:target".
            log_likelihood: Add each observation's log-likelihood under each draw, with discrete latents
                summed out. It takes 8 bytes for each draw, feature and observation.
            probabilities: Add a group with the posterior probabilities of the discrete latents' values.
        """
        from countzoo.results.arviz import to_datatree

        return to_datatree(
            self.model, self.backend, self._state, self._posterior, features, log_likelihood, probabilities
        )

    def to_anndata(self) -> AnnData:
        """Samples x features: the counts that were modelled, with the model's values for them as layers."""
        from anndata import AnnData

        (_, counts), *layers = self.model.matrices(self._state, self._posterior).items()
        return AnnData(counts.T, layers={name: table.to_numpy().T for name, table in layers})

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report."""
        from countzoo.results.report import write_report

        write_report(
            path, self, self.model.plots(self._state, self._posterior, self._results), overwrite=overwrite
        )

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Store the whole fit in one file, which `countzoo.load` opens."""
        contents = {
            "model": {"name": self.model.name, **self.model.stored_options()},
            "backend": {"name": self.backend.name, **self.backend.stored_options()},
            "warnings": self.warnings,
            "timings": self.timings,
            "state": self._state,
            "posterior": self._posterior,
            "results": self._results,
        }
        storage.write(path, contents, overwrite=overwrite)

    def __repr__(self) -> str:
        statuses = ", ".join(
            f"{n:,} {status}" for status, n in self._results["status"].value_counts().items()
        )
        return f"<Fit of {self.model.name} by {self.backend.name}: {statuses}; {len(self.warnings)} warnings>"
