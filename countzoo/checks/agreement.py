"""How far fits of one data set agree: in their estimates, their calls and their cost."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.errors import InputError
from countzoo.protocol import NOT_CONVERGED, OK, Model
from countzoo.results.effects import site_summaries
from countzoo.results.fit_data import FitData
from countzoo.results.overview import has_values, is_called

_PRIOR_OPTIONS = ("priors", "hyperpriors")
_CALL_COLUMNS = ["first", "second", "both", "only_first", "only_second", "jaccard", "opposite"]
_AGREEMENT_COLUMNS = [
    *("fit", "reference", "quantity", "compared", "correlation"),
    *("shift", "shift_95", "sd_ratio", "sd_ratio_5", "sd_ratio_95"),
]


class Paired(NamedTuple):
    """One quantity's means and sds under a fit (row 0) and under its reference (row 1)."""

    fit: str
    reference: str
    quantity: str
    means: np.ndarray
    sds: np.ndarray
    features: np.ndarray
    """Whose each column is."""


def equal_models(
    fits: Mapping[str, Any], *, ignore_summary: bool = False, ignore_priors: bool = False
) -> list[list[str]]:
    """The names of fits or configs, grouped by model and options."""

    def options(model: Model) -> dict[str, Any]:
        ignored = model.summary_options * ignore_summary + _PRIOR_OPTIONS * ignore_priors
        # A custom model's function is not a stored option, but it tells two models apart.
        return {key: value for key, value in model if key not in ignored} | {"name": model.name}

    groups: list[list[str]] = []
    for name, fit in fits.items():
        alike = (group for group in groups if _equal(options(fits[group[0]].model), options(fit.model)))
        if group := next(alike, None):
            group.append(name)
        else:
            groups.append([name])
    return groups


def require_same_data(fits: Mapping[str, FitData]) -> None:
    def require(names: list[str], part: str, what: str) -> None:
        for first, second in itertools.combinations(names, 2):
            if fits[first].checksums[part] != fits[second].checksums[part]:
                raise InputError(
                    f"The fits {first!r} and {second!r} are of different observations: {what}. "
                    "Fit both to the same data."
                )

    require(list(fits), "counts", "their counts, samples or features differ")
    for group in equal_models(fits, ignore_priors=True):
        require(group, "sheets", "the model reads a column that differs between their sheets")
        if not has_values(fits[group[0]].results, "log2_fc"):
            require(group, "order", "their samples or features are in another order")


def paired_estimates(fits: Mapping[str, FitData], features: list[str] | None) -> Iterator[Paired]:
    """Each fit against its model's first sampler or, if there is none, its first fit."""
    for group in equal_models(fits):
        reference = next((name for name in group if fits[name].backend.exact), group[0])
        for name in group:
            if name != reference:
                yield from pair_up(fits, name, reference, features)


def pair_up(
    fits: Mapping[str, FitData], name: str, reference: str, features: list[str] | None
) -> Iterator[Paired]:
    ours, theirs = (_estimates(fits[each], features) for each in (name, reference))
    for quantity in [each for each in ours if each in theirs]:
        yield _paired(name, reference, quantity, ours[quantity], theirs[quantity])


def agreement_table(pairs: list[Paired]) -> pd.DataFrame:
    rows = []
    for pair in pairs:
        row = [pair.fit, pair.reference, pair.quantity, count := pair.means.shape[1]]
        if count:
            shift, ratio = np.abs(pair.means[0] - pair.means[1]) / pair.sds[1], pair.sds[0] / pair.sds[1]
            varies = count > 2 and np.ptp(pair.means, axis=1).all()
            row += [np.corrcoef(pair.means)[0, 1] if varies else np.nan]
            row += [*np.quantile(shift, [0.5, 0.95]), *np.quantile(ratio, [0.5, 0.05, 0.95])]
        rows.append(dict(zip(_AGREEMENT_COLUMNS, row, strict=False)))
    return pd.DataFrame(rows, columns=_AGREEMENT_COLUMNS)


def call_overlap(fits: Mapping[str, FitData], features: list[str] | None) -> pd.DataFrame:
    """For each pair of fits, over the rows that both tables have. An untested row is not called."""
    tables = {name: _rows(fit, features) for name, fit in fits.items() if has_values(fit.results, "fdr")}
    rows = []
    for (first, ours), (second, theirs) in itertools.combinations(tables.items(), 2):
        ours, theirs = ours.align(theirs, join="inner", axis=0)
        if len(ours):
            a, b = is_called(ours), is_called(theirs)
            opposite = a & b & (ours["log2_fc"] * theirs["log2_fc"] < 0)
            both, either = (a & b).sum(), (a | b).sum()
            jaccard = both / either if either else np.nan
            rows.append([first, second, both, (a & ~b).sum(), (b & ~a).sum(), jaccard, opposite.sum()])
    return pd.DataFrame(rows, columns=_CALL_COLUMNS)


def fits_table(fits: Mapping[str, FitData]) -> pd.DataFrame:
    def row(fit: FitData) -> dict[str, Any]:
        results, ess = fit.results, fit.posterior.diagnostics.get("ess_bulk")
        # Draws from an approximation are independent, but not of the posterior: they have no ESS to count.
        useful = np.where(fit.posterior.converged, ess, 0) if fit.backend.exact and ess is not None else None
        return {
            "model": fit.model.name,
            "backend": fit.backend.name,
            "ok": (results["status"] == OK).sum(),
            "not_converged": (results["status"] == NOT_CONVERGED).sum(),
            "called": is_called(results).sum() if has_values(results, "fdr") else np.nan,
            "seconds": sum(fit.timings.values()),
            "backend_seconds": fit.timings["fit"],
            "ess": np.nan if useful is None else np.median(useful),
            "ess_per_second": np.nan if useful is None else useful.sum() / max(fit.timings["fit"], 1e-3),
        }

    return pd.DataFrame([row(fit) for fit in fits.values()], pd.Index(list(fits), name="fit"))


def _rows(fit: FitData, features: list[str] | None) -> pd.DataFrame:
    results = fit.results.reindex(columns=["feature", "contrast", "status", "log2_fc", "se", "fdr"])
    if features is not None:
        results = results[results["feature"].isin(features)]
    return results.assign(contrast=results["contrast"].astype(str)).set_index(["feature", "contrast"])


def _estimates(fit: FitData, features: list[str] | None) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Means and sds of the fold changes or, where there are none, of every site of the converged units."""
    if has_values(fit.results, "log2_fc"):
        rows = _rows(fit, features).query("status == @OK")
        return {"log2_fc": (rows[["log2_fc"]].set_axis([0], axis=1), rows[["se"]].set_axis([0], axis=1))}
    names, kept = fit.model.problem(fit.state).names, fit.posterior.converged
    if features is not None and np.isin(features, names).any():  # A unit need not be a feature.
        kept = kept & np.isin(names, features)

    def table(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(names), values[0].size), names, dtype=float)[kept]

    means, sds = site_summaries(fit.posterior)
    return {site: (table(means[site]), table(sds[site])) for site in means}


def _paired(
    name: str, reference: str, quantity: str, ours: tuple[pd.DataFrame, ...], theirs: tuple[pd.DataFrame, ...]
) -> Paired:
    means, sds = (
        np.stack([table.to_numpy(float).ravel() for table in a.align(b, join="inner")])
        for a, b in zip(ours, theirs, strict=True)
    )
    usable = np.isfinite(means + sds).all(axis=0) & (sds[1] > 0)
    common = ours[0].align(theirs[0], join="inner")[0]
    features = common.index.get_level_values(0).to_numpy().repeat(common.shape[1])
    return Paired(name, reference, quantity, means[:, usable], sds[:, usable], features[usable])


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, pd.DataFrame | pd.Series):
        return first.equals(second)
    if isinstance(first, dict):
        keys_match = isinstance(second, dict) and first.keys() == second.keys()
        return keys_match and all(_equal(value, second[key]) for key, value in first.items())
    if hasattr(first, "shape") or hasattr(second, "shape"):
        return np.array_equal(first, second)
    # A prior that is the user's own code goes by a name, which does not tell two of them apart.
    return bool(first == second) and getattr(first, "distribution", None) is getattr(
        second, "distribution", None
    )
