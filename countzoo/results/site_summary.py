"""Any site of a fit for every feature, on the site's own scale."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from countzoo.errors import InputError, inform, unknown
from countzoo.protocol import NOT_CONVERGED, OK, USABLE, ZERO_GROUP, Arrays, Labelled
from countzoo.results.fit_data import FitData
from countzoo.results.per_feature import INTERVAL, feature_statuses, feature_table

_COLUMNS = ("mean", "sd", "lower", "upper")


def site_summary(fit: FitData, site: str, chosen: str | Iterable[str] | None) -> pd.DataFrame:
    features, first = fit.features(), np.arange(1)
    statuses = feature_statuses(fit, features, chosen)
    example = fit.model.label(fit.state, features.draws(first), first)

    def describe(draws: Arrays, rows: np.ndarray) -> np.ndarray:
        return _moments(fit.model.label(fit.state, draws, rows).posterior[site])

    if site in example.posterior:
        labels = _labels(example, site, example.posterior[site])
        table = feature_table(fit, features, statuses, labels, _COLUMNS, describe)
        if fit.posterior.mode:  # Which, for a group without reads, is wherever the search came to rest.
            table.loc[table["status"] == ZERO_GROUP, list(_COLUMNS)] = np.nan
        return table
    if site in features.shared:
        table, converged = _labels(example, site, features.shared[site]), fit.posterior.converged.all()
        table[list(_COLUMNS)] = _moments(features.shared[site])[0] if converged else np.nan
        return table.assign(status=OK if converged else NOT_CONVERGED)
    if site in fit.results and site in features.problem.units:
        return _held_fixed(fit, site, statuses)
    error = unknown("site", site, [*example.posterior, *features.shared])
    raise InputError(f"{error} {site!r} is a column of results().") if site in fit.results else error


def _moments(draws: np.ndarray) -> np.ndarray:
    """From features x chains x draws x the site's axes, to features x its values x `_COLUMNS`."""
    flat = draws.reshape(len(draws), draws.shape[1] * draws.shape[2], -1).astype(float)
    with np.errstate(invalid="ignore"):
        found = [flat.mean(axis=1), flat.std(axis=1, ddof=1), *np.quantile(flat, INTERVAL, axis=1)]
    return np.stack(found, axis=-1)


def _labels(labelled: Labelled, site: str, draws: np.ndarray) -> pd.DataFrame:
    """A column for each of the site's own axes, and a row for each of its values."""
    shape = draws.shape[3:]
    axes = labelled.dims.get(site, [f"{site}_dim_{axis}" for axis in range(len(shape))])[: len(shape)]
    along = [labelled.coords.get(axis, range(size)) for axis, size in zip(axes, shape, strict=True)]
    return pd.DataFrame(list(itertools.product(*along)), columns=axes)


def _held_fixed(fit: FitData, site: str, statuses: pd.Series) -> pd.DataFrame:
    """An argument of the declaration that was estimated beforehand, as dispersions are in a classical fit."""
    inform(f"This fit estimated {site!r} first and then held it fixed, so it has no sd and no interval.")
    values = fit.results.groupby("feature")[site].first()[statuses.index].where(statuses.isin(USABLE))
    table = pd.DataFrame({"mean": values, "status": statuses}).rename_axis("feature").reset_index()
    return table.reindex(columns=["feature", *_COLUMNS, "status"])
