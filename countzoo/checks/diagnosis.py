"""A fit's diagnostics boiled down to a verdict, the worst units and what to try."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countzoo.checks.advice import advice_for
from countzoo.checks.findings import Level
from countzoo.checks.limits import LIMITS, Limit
from countzoo.checks.null_shuffles import NullShuffles
from countzoo.checks.predictive import Check, PredictiveChecks
from countzoo.errors import FOR_INFORMATION
from countzoo.protocol import FILTERED, NOT_CONVERGED, OK, USABLE
from countzoo.protocol.traits import traits_of
from countzoo.results.fit_data import FitData
from countzoo.results.overview import has_values
from countzoo.results.text import cell, wrapped

_WORST_UNITS = 10
_TOLERATED_SHARE = 0.1
_UNMIXED_R_HAT = 1.1


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `Fit.diagnose` found. Print it, or show it in a notebook.

    Attributes:
        verdict: "good", "caution" or "bad".
        headline: The verdict and its main reason.
        basis: What the estimates rest on: draws from the posterior, or which approximation.
        error_rate: What the shuffles found, or why there were none. Empty unless they were asked for.
        checks: A row per check: how many units fail it, of how many, and the worst value.
        worst: Up to ten units, the worst first, with their status and diagnostics.
        advice: What to try.
        warnings: The fit's, and those of the predictive checks.
    """

    verdict: Level
    headline: str
    basis: str
    checks: pd.DataFrame
    worst: pd.DataFrame
    advice: list[str]
    warnings: list[str]
    error_rate: str = ""

    def __repr__(self) -> str:
        parts = [
            wrapped(list(filter(None, [self.headline, self.error_rate, self.basis]))),
            _as_text(self.checks),
        ]
        if len(self.worst):
            parts.append("Worst units:\n" + _as_text(self.worst))
        for title, lines in {"Warnings": self.warnings, "What to try": self.advice}.items():
            if lines:
                parts.append(f"{title}:\n{wrapped(lines, '- ')}")
        return "\n\n".join(parts)


def diagnose(
    fit: FitData, predictive: PredictiveChecks | None = None, shuffles: NullShuffles | None = None
) -> Diagnosis:
    units = _units(fit)
    # A status that the model gave explains whatever else went wrong with the unit.
    judged = units[units["status"].isin([*USABLE, NOT_CONVERGED])]
    failed = judged["status"] == NOT_CONVERGED
    limits = _limits(fit)
    misses = pd.DataFrame(
        {limit.column: limit.is_missed(judged) for limit in limits}, judged.index, dtype=bool
    )
    checks = [("converged", int(failed.sum()), len(judged), np.nan)]
    checks += [
        (str(limit), int(misses[limit.column].sum()), len(judged), limit.worst(judged)) for limit in limits
    ]
    if predictive:
        checks += [(check.name, check.failing, check.features, check.ratio) for check in predictive.checks]
    if shuffles:
        checks.append(("null shuffles", int(shuffles.is_liberal), int(shuffles.was_made), shuffles.excess))
    misfits = [check for check in predictive.checks if check.shows_misfit] if predictive else []

    unsound = failed | (judged.get("r_hat", 1) > _UNMIXED_R_HAT)
    statuses = fit.results["status"].value_counts()
    doubtful, is_liberal = failed | misses.any(axis=1), bool(shuffles and shuffles.is_liberal)
    verdict, headline = _fault(fit, statuses, unsound, doubtful, misfits, is_liberal=is_liberal) or (
        "good",
        _what_was_checked(fit, len(judged), predictive, shuffles),
    )
    advice = [shuffles.advice] if shuffles and is_liberal else []
    faults = {*misses.columns[misses.any()], *statuses.index, *([NOT_CONVERGED] if failed.any() else [])}
    return Diagnosis(
        verdict,
        headline,
        _basis(fit),
        pd.DataFrame(checks, columns=["check", "failing", "of", "worst"]).dropna(axis="columns", how="all"),
        _worst(units, limits),
        [*advice, *advice_for(fit, faults, misfits=misfits)],
        [*(check.finding for check in misfits), *fit.warnings],
        shuffles.finding if shuffles else "",
    )


def _units(fit: FitData) -> pd.DataFrame:
    """Each unit's name, status and diagnostics; then the troubled rows of the results that are no unit."""
    posterior, results = fit.posterior, fit.results
    names = pd.Index(fit.model.problem(fit.state).names, dtype=object)
    status = np.where(posterior.converged, OK, NOT_CONVERGED).astype(object)
    units = pd.DataFrame({"unit": names, "status": status, **posterior.diagnostics})

    rows = results[~results["status"].isin([OK, FILTERED])]
    # A unit with several contrasts takes the gravest of their statuses, which is written last.
    rows = rows.sort_values("status", key=lambda column: ~column.isin(USABLE), kind="stable")
    keys = rows["feature"].astype(object)
    if "contrast" in rows:
        pairs = keys + ":" + rows["contrast"].astype(object)
        keys = keys.where(keys.isin(names), pairs)
    troubled = pd.Series(rows["status"].to_numpy(object), keys).groupby(level=0, sort=False).last()
    units["status"] = units["unit"].map(troubled).where(units["unit"].isin(troubled.index), status)
    others = troubled[~troubled.index.isin(names)]
    if not posterior.converged.all():  # Their rows only echo the failure of a unit that they share.
        others = others[others != NOT_CONVERGED]
    if others.empty:
        return units
    return pd.concat([units, pd.DataFrame({"unit": others.index, "status": others.array})], ignore_index=True)


def _limits(fit: FitData) -> list[Limit]:
    diagnostics = fit.posterior.diagnostics
    if "mcse" in diagnostics:
        # The model accepts strongly correlated draws, if they pin its quantities down well enough.
        tolerable_error = traits_of(fit.model.problem(fit.state).declaration).tolerable_error
        if (diagnostics["mcse"] < tolerable_error).all():
            others = [limit for limit in LIMITS if limit.column in diagnostics.keys() - {"r_hat", "ess_bulk"}]
            return [Limit("r_hat", _UNMIXED_R_HAT), Limit("mcse", tolerable_error), *others]
    limits = [limit for limit in LIMITS if limit.column in diagnostics]
    if "iterations" in diagnostics and (most := getattr(fit.backend, "max_iterations", None)):
        limits.append(Limit("iterations", most, is_budget=True))
    return limits


def _fault(
    fit: FitData,
    statuses: pd.Series,
    unsound: pd.Series,
    doubtful: pd.Series,
    misfits: list[Check],
    *,
    is_liberal: bool,
) -> tuple[Level, str] | None:
    def share(flags: pd.Series) -> str:
        return "the fit" if len(flags) == 1 else f"{flags.sum():,} of {len(flags):,} units"

    if unsound.sum() > _TOLERATED_SHARE * len(unsound):
        unmixed = f" or had an R-hat above {_UNMIXED_R_HAT}" if fit.backend.exact else ""
        return "bad", f"Do not rely on this fit: {share(unsound)} did not converge{unmixed}."
    if not statuses.index.isin(USABLE).any():
        return "bad", "Do not rely on this fit: no row has an estimate."
    reasons = []
    if is_liberal:
        reasons.append("the test makes too many false calls on these data")
    if misfits:
        reasons.append("the model does not reproduce the data")
    if doubtful.any():
        reasons.append(f"{share(doubtful)} failed a check")
    if unusable := statuses.drop([*USABLE, FILTERED, NOT_CONVERGED], errors="ignore").sum():
        reasons.append(f"{unusable:,} of {statuses.sum():,} rows cannot be estimated")
    if not reasons and not all(message.endswith(FOR_INFORMATION) for message in fit.warnings):
        reasons.append("the fit converged, but gave warnings")
    return ("caution", f"Use with care: {'; '.join(reasons)}.") if reasons else None


def _what_was_checked(
    fit: FitData, units: int, predictive: PredictiveChecks | None, shuffles: NullShuffles | None
) -> str:
    passed = [f"{'the fit' if units == 1 else f'all {units:,} units'} converged"]
    if predictive and predictive.checks:
        passed.append("simulations from the fit look like the data")
    if shuffled := shuffles and shuffles.was_made:
        passed.append("shuffled labels did not show the test to be too liberal")
    unchecked = " The error rate was not checked." if has_values(fit.results, "fdr") and not shuffled else ""
    return f"No problem found: {'; '.join(passed)}.{unchecked}"


def _basis(fit: FitData) -> str:
    posterior, name = fit.posterior, fit.backend.name
    if posterior.mode:
        return f"The backend {name} is approximate: it gives a mode, and a normal approximation around it."
    if posterior.approximate and posterior.draws and not fit.backend.bayesian:
        return f"The backend {name} is approximate: it mixes normal approximations around several modes."
    if posterior.approximate:
        return f"The backend {name} gives a variational approximation, whose tails can be too light."
    if not posterior.draws:
        return f"The backend {name} works out each posterior without sampling, under a prior taken as known."
    chains, draws = next(iter(posterior.draws.values())).shape[1:3]
    alone = " With one chain, R-hat can compare only its two halves." if chains == 1 else ""
    return f"The backend {name} draws from the posterior itself: {chains} x {draws:,} draws.{alone}"


def _worst(units: pd.DataFrame, limits: list[Limit]) -> pd.DataFrame:
    """By status, and then by how far the worst diagnostic has gone towards its limit, or beyond."""
    status = units["status"]
    rank = np.select([status == NOT_CONVERGED, ~status.isin(USABLE)], [2, 1], 0)
    strain = np.max([np.zeros(len(units)), *(limit.strain(units) for limit in limits)], axis=0)
    order = np.lexsort((-strain, -rank))
    # A converged unit is worth listing only among others, and its number of steps is no measure of it.
    if len(units) == 1 or all(limit.is_budget for limit in limits):
        order = order[rank[order] > 0]
    return units.iloc[order[:_WORST_UNITS]].reset_index(drop=True)


def _as_text(table: pd.DataFrame) -> str:
    def columns() -> Iterator[list[str]]:
        for name, column in table.items():
            cells = [str(name), *map(cell, column)]
            align = str.rjust if column.dtype.kind in "iuf" else str.ljust
            width = max(map(len, cells))
            yield [align(text, width) for text in cells]

    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*columns(), strict=True))
