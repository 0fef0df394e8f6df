"""Fits of the same observations, ranked by how well they predict one that is left out."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from countzoo.errors import InputError, listed
from countzoo.protocol import Features, LeaveOneOut
from countzoo.results.arviz import feature_rows
from countzoo.results.fit_data import FitData

_VALUES_AT_ONCE = 2**15
_ENOUGH_FEATURES = 10
_CLEAR = 2
"""Standard errors by which a difference counts."""
_LEAST_DIFFERENCE = 4
"""Below this, the standard error of a difference is itself not to be trusted."""
_DOUBTFUL_SHARE = 0.02


@dataclass(frozen=True)
class Ranking:
    table: pd.DataFrame
    by_feature: pd.DataFrame
    verdict: str
    notes: list[str]


@dataclass(frozen=True)
class _Scored:
    """One fit's, as features x observations, the observations in an order that all fits share."""

    loo: LeaveOneOut
    usable: np.ndarray


def rank(fits: Mapping[str, FitData], features: list[str] | None = None) -> Ranking:
    views = {name: fit.features() for name, fit in fits.items()}
    for name, view in views.items():
        if view.unrankable:
            raise InputError(f"The fit {name!r} cannot be ranked: {view.unrankable}.")
    common, everything = _common_features(views, features)
    observed = {name: _observed(fit, views[name], common) for name, fit in fits.items()}
    _require_same(observed, common)
    scored = {name: _score(name, fit, views[name], common, observed[name]) for name, fit in fits.items()}
    if len({each.loo.elpd.shape for each in scored.values()}) > 1:
        raise InputError(
            f"The fits {listed(fits)} group the counts into different observations, so they cannot be ranked."
        )
    if len({each.loo.continuous.sum() for each in scored.values()}) > 1:
        raise InputError(
            f"Only some of the fits {listed(fits)} take the counts for continuous. A density cannot be "
            "ranked against a probability."
        )
    used = np.logical_and.reduce([each.usable for each in scored.values()])
    if not used.any():
        raise InputError("No feature has converged in every fit, so there is nothing to rank them by.")
    scores = {name: jax.tree.map(lambda values: values[used], each.loo) for name, each in scored.items()}

    totals = pd.Series({name: each.elpd.sum() for name, each in scores.items()}).sort_values(ascending=False)
    best = scores[totals.index[0]]
    table = pd.DataFrame([_totals(scores[name], best) for name in totals.index], totals.index.rename("fit"))
    table["optimism"] = [views[name].optimism * used.sum() for name in totals.index]
    by_feature = pd.concat([_by_feature(name, each, common[used]) for name, each in scores.items()])
    notes = _notes(table, {name: view.has_prior for name, view in views.items()}, everything - used.sum())
    doubtful = pd.Series({name: _doubtful_lead(best, each) for name, each in scores.items()})
    return Ranking(table, by_feature.reset_index(drop=True), _verdict(table, doubtful), notes)


def _common_features(views: Mapping[str, Features], chosen: list[str] | None) -> tuple[np.ndarray, int]:
    """Those that all fits have, and how many were chosen or any has."""
    names = [view.problem.names for view in views.values()]
    if chosen is not None:
        names = [each[np.isin(each, chosen)] for each in names]
    counts = pd.Series(np.concatenate(names)).value_counts(sort=False)
    if not (counts == len(names)).any():
        raise InputError(f"The fits {listed(views)} have no feature in common, so they cannot be ranked.")
    return counts.index[counts == len(names)].to_numpy(str), len(counts if chosen is None else set(chosen))


def _observed(fit: FitData, view: Features, common: np.ndarray) -> pd.DataFrame:
    """Features x every observed value, by its site and labels."""
    rows = feature_rows(view.problem.names, common)
    # Any draw will do, as only the data are read.
    with fit.computing():
        first = view.draws(rows[:1])
        draws = {name: values[:, :1, :1].repeat(len(rows), 0) for name, values in first.items()}
        labelled = fit.model.label(fit.state, draws, rows)
    parts = {}
    for site, values in labelled.observed.items():
        axes = [
            labelled.coords.get(dim, range(n))
            for dim, n in zip(labelled.dims[site], values.shape[1:], strict=True)
        ]
        labels = [":".join(map(str, each)) for each in itertools.product(*axes)]
        # What a model calls its only site is no reason to refuse it.
        name = site if len(labelled.observed) > 1 else "counts"
        parts[name] = pd.DataFrame(values.reshape(len(rows), -1), columns=labels)
    return pd.concat(parts, axis=1)


def _require_same(observed: Mapping[str, pd.DataFrame], common: np.ndarray) -> None:
    (first, ours), *others = observed.items()
    for name, theirs in others:
        refusal = f"The fits {first!r} and {name!r} are of different observations, so they cannot be ranked"
        if len(odd := ours.columns.symmetric_difference(theirs.columns)):
            raise InputError(
                f"{refusal}: only one has {listed(odd.unique(1), 4)}. Fit both to the same samples."
            )
        a, b = ours.to_numpy(float), theirs[ours.columns].to_numpy(float)
        if (differs := (a != b) & ~(np.isnan(a) & np.isnan(b))).any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                f"{refusal}: {str(common[row])!r} in {ours.columns[column][1]!r} is "
                f"{a[row, column]:g} in one and {b[row, column]:g} in the other. Fit both to the same counts."
            )


def _score(name: str, fit: FitData, view: Features, common: np.ndarray, observed: pd.DataFrame) -> _Scored:
    rows, size = feature_rows(view.problem.names, common), observed.shape[1]
    with fit.computing(progress=True):
        try:
            parts = [
                fit.backend.leave_one_out(view, view.draws(part), part, size)
                for part in np.array_split(rows, min(-(-len(rows) * size // _VALUES_AT_ONCE), len(rows)))
            ]
        except InputError as error:
            raise InputError(f"The fit {name!r} cannot be ranked. {error}") from None
    loo = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    # A model may fit other counts than it was given, as the mixed ones do for a group without reads.
    faithful = np.zeros(len(rows), bool)
    if loo.values.shape == observed.shape:
        faithful = ((loo.values == observed.to_numpy(float)) | observed.isna().to_numpy()).all(axis=1)
    if not faithful.any():
        raise InputError(
            f"The fit {name!r} does not observe all the counts as they are, so it cannot be ranked."
        )
    usable = view.converged[rows] & faithful & np.isfinite(loo.elpd).all(axis=1)
    order = _shared_order(name, observed.columns, loo.elpd.shape[1])
    pointwise = ("elpd", "lpd", "pareto_k", "refitted", "unreliable")
    return _Scored(loo._replace(**{each: getattr(loo, each)[:, order] for each in pointwise}), usable)


def _shared_order(name: str, values: pd.Index, observations: int) -> np.ndarray:
    """An observation is one value, a cell's values at several sites, or a run of values such as a probe's."""
    labels = values if observations == len(values) else values.unique(1)
    if len(labels) % observations:
        raise InputError(
            f"The likelihood of the fit {name!r} has a term that is no count's, such as a numpyro.factor, so "
            "it cannot be ranked. Write that term as the prior of a sample site."
        )
    return np.argsort(labels[:: len(labels) // observations].to_numpy())


def _present(loo: LeaveOneOut) -> np.ndarray:
    """For each feature, a flag for each of its observations that has a value, in no particular order."""
    return ~np.isnan(loo.values).reshape(*loo.elpd.shape, -1).all(axis=-1)


def _standard_error(pointwise: np.ndarray) -> float:
    """A feature's observations share its parameters, so features are the replicates if there are enough."""
    terms = pointwise.sum(axis=1) if len(pointwise) >= _ENOUGH_FEATURES else pointwise.ravel()
    return float(np.sqrt(len(terms)) * terms.std())


def _totals(loo: LeaveOneOut, best: LeaveOneOut) -> dict[str, float]:
    return {
        "elpd_loo": loo.elpd.sum(),
        "se": _standard_error(loo.elpd),
        "elpd_diff": (loo.elpd - best.elpd).sum(),
        "se_diff": _standard_error(loo.elpd - best.elpd),
        "p_loo": (loo.lpd - loo.elpd).sum(),
        "observations": np.count_nonzero(_present(loo)),
        "high_k": (loo.refitted | loo.unreliable).sum(),
        "refitted": loo.refitted.sum(),
        "unreliable": loo.unreliable.sum(),
    }


def _by_feature(name: str, loo: LeaveOneOut, features: np.ndarray) -> pd.DataFrame:
    columns = {
        "feature": features,
        "fit": name,
        "elpd_loo": loo.elpd.sum(axis=1),
        "se": np.sqrt(loo.elpd.shape[1]) * loo.elpd.std(axis=1),
        "pareto_k": loo.pareto_k.max(axis=1),
        "refitted": loo.refitted.sum(axis=1),
        "unreliable": loo.unreliable.sum(axis=1),
    }
    return pd.DataFrame(columns)


def _doubtful_lead(best: LeaveOneOut, other: LeaveOneOut) -> float:
    """The part of the lead that comes from unreliable estimates."""
    return max((best.elpd - other.elpd)[best.unreliable | other.unreliable].sum(), 0)


def _verdict(table: pd.DataFrame, doubtful_leads: pd.Series) -> str:
    best, others = table.index[0], table.iloc[1:]
    if others.empty:
        return f"There is only one fit, {best!r}."
    leads, needed = -others["elpd_diff"], np.maximum(_CLEAR * others["se_diff"], _LEAST_DIFFERENCE)
    unearned = np.maximum(table["optimism"].iloc[0] - others["optimism"], 0)
    close = others.index[leads - unearned < needed]
    second = others.iloc[0]
    gap, error = -second["elpd_diff"], second["se_diff"]
    lead = f"{gap:,.1f} ahead of {others.index[0]!r}, with a standard error of {error:,.1f}"
    doubtful = table.index[table["unreliable"] > _DOUBTFUL_SHARE * table["observations"]]
    unproven = not len(close) and (leads - unearned - doubtful_leads[others.index] < needed).any()
    if best in doubtful or unproven:
        named = listed(doubtful if len(doubtful) else table.index[table["unreliable"] > 0])
        return f"No fit can be named the best. Do not rely on the order: estimates of {named} are unreliable."
    verdict = f"{best!r} predicts best: {lead}."
    if len(close):
        verdict = f"The data cannot tell {best!r} from {listed(close)}: it is {lead}."
        if (flattered := unearned[close].max()) > _LEAST_DIFFERENCE or (leads >= needed)[close].any():
            verdict += (
                f" Its dispersions have seen the left-out counts, which flatters it by about "
                f"{flattered:,.1f}; the backends 'svi' and 'nuts' avoid that."
            )
    if len(doubtful):
        verdict += f" Do not rely on this: many estimates of {listed(doubtful)} are unreliable."
    return verdict


def _notes(table: pd.DataFrame, can_refit: Mapping[str, bool], left_out: int) -> list[str]:
    notes = []
    if left_out:
        notes.append(
            f"{left_out:,} features were left out, as some fit filtered them or has no usable estimate."
        )
    for name, row in table[table["high_k"] > 0].astype(int, errors="ignore").iterrows():
        note = f"{name!r}: PSIS failed for {row['high_k']:,} of {row['observations']:,} observations"
        if not can_refit[str(name)]:
            notes.append(f"{note}. This model cannot be refitted, so their estimates are too favourable.")
        else:
            rest = f"; {row['unreliable']:,} remain unreliable" if row["unreliable"] else ""
            notes.append(f"{note}, and {row['refitted']:,} were refitted without the observation{rest}.")
    return notes
