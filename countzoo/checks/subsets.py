"""The diagnosis of each subset's fit, and one verdict on them all."""

from dataclasses import replace

import pandas as pd

from countzoo.checks.diagnosis import Diagnosis, diagnose
from countzoo.checks.findings import Level
from countzoo.checks.null_shuffles import check_shuffles
from countzoo.checks.predictive import check_predictions
from countzoo.errors import FOR_INFORMATION, listed
from countzoo.inference.padded import with_padding
from countzoo.results.fit_data import FitData
from countzoo.results.split_data import SplitData, failures, merged

_WORST_UNITS = 10


def diagnose_each(split: SplitData, *, predictive: bool, shuffles: bool) -> dict[str, Diagnosis]:
    def of_subset(name: str, fit: FitData) -> Diagnosis:
        padded = replace(fit, backend=with_padding(fit.model, fit.backend))
        return diagnose(
            fit, check_predictions(padded) if predictive else None, check_shuffles(fit) if shuffles else None
        )

    return split.each(of_subset, quiet=True)  # What a refit with shuffled labels warns of concerns no one.


def combined(split: SplitData, found: dict[str, Diagnosis]) -> Diagnosis:
    """The verdict is that of the worst subset."""
    total = len(split.subsets)
    warnings = merged({name: each.warnings for name, each in found.items()}, total)
    return Diagnosis(
        *_verdict(split, found),
        basis=next(iter(found.values())).basis,
        checks=_stacked({name: each.checks for name, each in found.items()}),
        worst=_stacked({name: each.worst for name, each in found.items()}, in_turns=True).head(_WORST_UNITS),
        advice=merged({name: each.advice for name, each in found.items()}, total, "For"),
        warnings=[*split.common_warnings, *failures(split.reasons), *warnings],
        error_rate=_error_rate(found),
    )


def _verdict(split: SplitData, found: dict[str, Diagnosis]) -> tuple[Level, str]:
    bad, doubtful = ([name for name in found if found[name].verdict == each] for each in ("bad", "caution"))
    groups = {
        "cannot be relied on": bad,
        "should be used with care": doubtful,
        "could not be fitted": list(split.reasons),
    }
    total = len(split.subsets)
    if faults := [f"{len(names):,} {words} ({listed(names, 3)})" for words, names in groups.items() if names]:
        return "bad" if bad else "caution", f"Of {total:,} subset{'s' * (total > 1)}, {'; '.join(faults)}."
    if not all(message.endswith(FOR_INFORMATION) for message in split.common_warnings):
        return "caution", "Use with care: the fits converged, but there were warnings."
    checked = any(_shuffles(each, "of") for each in found.values())
    return "good", "No problem found in any subset." + " The error rate was not checked." * (not checked)


def _error_rate(found: dict[str, Diagnosis]) -> str:
    if not any(each.error_rate for each in found.values()):
        return ""
    checked, liberal = ([name for name in found if _shuffles(found[name], key)] for key in ("of", "failing"))
    finding = f" The test is too liberal in {listed(liberal)}." if liberal else ""
    return f"Shuffled labels could check the error rate in {len(checked):,} of {len(found):,} fits.{finding}"


def _shuffles(diagnosis: Diagnosis, column: str) -> bool:
    return bool(diagnosis.checks.loc[diagnosis.checks["check"] == "null shuffles", column].any())


def _stacked(tables: dict[str, pd.DataFrame], *, in_turns: bool = False) -> pd.DataFrame:
    table = pd.concat(tables, names=["subset", None])
    table = table.sort_index(level=1, sort_remaining=False, kind="stable") if in_turns else table
    return table.reset_index("subset").reset_index(drop=True)
