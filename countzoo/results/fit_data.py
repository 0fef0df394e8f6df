"""A fit as plain data. The checks, the reports and the stored file all start from this."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from countzoo.engine.chunks import Execution, executing
from countzoo.errors import InputError, recorded_warnings, unknown
from countzoo.protocol import Arrays, Backend, Features, Model, Posterior


@dataclass(frozen=True, repr=False, eq=False)
class FitData:
    model: Model
    backend: Backend
    warnings: list[str]
    timings: dict[str, float]
    state: Any
    posterior: Posterior
    results: pd.DataFrame
    versions: dict[str, str]
    checksums: dict[str, str]
    """Of the data, as `data_checksums` gives them."""
    config: dict[str, dict[str, Any]] | None = None
    """The sections of the config, if the fit came from one."""

    @contextmanager
    def computing(self, *, progress: bool = False) -> Iterator[None]:
        """For work after the fit. It keeps to the fit's `workers`, on this machine."""
        with executing(Execution(self.backend.chunk_size, self.backend.workers, progress)):
            yield

    def summarised(self, **options: Any) -> pd.DataFrame:
        """The results table made anew, under other options of the summary."""
        for name in options:
            if name not in self.model.summary_options:
                raise unknown("option that can change without a refit", name, self.model.summary_options)
        changed = type(self.model)(**dict(self.model) | options)
        with self.computing(), recorded_warnings():  # So that no warning is given twice.
            return changed.summarise(self.state, self.posterior)

    def with_fewer_draws(self, most: int) -> "FitData":
        """At most so many of each chain: stored ones evenly spaced, and no more made than are needed."""
        if not isinstance(most, int | np.integer) or most < 1:
            raise InputError(f"num_draws must be a positive whole number, not {most!r}.")

        def thinned(draws: Arrays) -> Arrays:
            return {
                name: each[:, :, :: max(each.shape[2] // most, 1)][:, :, :most]
                for name, each in draws.items()
            }

        posterior, count = self.posterior, min(int(most), dict(self.backend)["num_samples"])
        return replace(
            self,
            backend=self.backend.model_copy(update={"num_samples": count}),
            posterior=replace(
                posterior, draws=thinned(posterior.draws), sample_stats=thinned(posterior.sample_stats)
            ),
        )

    def features(self) -> Features:
        problem = self.model.problem(self.state)
        draws = functools.partial(self.backend.draws, problem, self.posterior)
        units = Features(problem, draws, self.posterior.converged)
        with self.computing():
            return self.model.features(self.state, self.posterior, units)
