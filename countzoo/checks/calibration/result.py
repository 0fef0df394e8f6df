"""The rounds' scores as a table with Monte Carlo errors, and what they say of each candidate."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from countzoo._version import __version__
from countzoo.checks.calibration.options import Options
from countzoo.checks.calibration.plots import calibration_plots
from countzoo.checks.calibration.question import null_of
from countzoo.checks.findings import Findings, Level, Section, StudyPage, options_section
from countzoo.errors import listed
from countzoo.protocol import Backend, KnownEffects, Model
from countzoo.results.overview import FDR_LEVEL

TABLES = ("calibration", "curves", "rounds")
HOLDS, EXCEEDS, UNCLEAR, FAILED = "holds", "exceeds", "unclear", "failed"
_TOLERATED_FDR, _LARGEST_PLAUSIBLE_FDR = 1.5 * FDR_LEVEL, 3 * FDR_LEVEL
_CURVES = ["fdr", "power", "ranked_power"]
_ACCURACY = ["rmse", "rmse_changed", "coverage", "coverage_changed", "missing"]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Findings):
    """What `countzoo.calibrate` found. Print it, or show it in a notebook.

    Attributes:
        verdict: The findings in words.
        table: A row per candidate, at a nominal FDR of 0.05: means over the rounds, each with its Monte
            Carlo error in a column ending in `_se`.
        curves: The real `fdr`, `power` and `ranked_power` of each candidate at each `level`.
        rounds: The scores of each candidate in each round.
        warnings: What a reader should know, the fits' warnings included.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    rounds: pd.DataFrame
    warnings: list[str]
    _shuffling: str
    _effects: str
    _rows: str
    _settings: Options
    _options: Section
    _failures: dict[str, Exception]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(zip(TABLES, (self.table.reset_index(), self.curves, self.rounds), strict=True))

    def _page(self) -> StudyPage:
        table, settings = self.table, self._settings
        level, verdict = _verdict(table)
        shown = table.assign(**{name: _with_error(table, name) for name in _CURVES + _ACCURACY}).reset_index()
        nulls = ["null"] * (set(table["null"]) != {"no change"})
        return StudyPage(
            title="Calibration on known effects",
            level=level,
            verdict=[*verdict, self._shuffling],
            warnings=self.warnings,
            plots=list(calibration_plots(table, self.curves)),
            sections=[
                Section(
                    f"Calls at a nominal FDR of {FDR_LEVEL}",
                    "Means over the rounds, with their Monte Carlo errors in brackets. ranked_power is the "
                    f"power if the list were cut where its real FDR is {FDR_LEVEL}.",
                    shown[
                        [
                            "candidate",
                            "control",
                            "fdr",
                            "worst_fdr",
                            "power",
                            "ranked_power",
                            "called",
                            "rounds",
                            *nulls,
                        ]
                    ],
                ),
                Section(
                    "Estimates",
                    f"The RMSE of log2_fc and the coverage of 95% intervals, over the expressed {self._rows} "
                    "and over the changed ones. missing is the share without a result: not called, not "
                    "covered, estimated as 0.",
                    shown[["candidate", *_ACCURACY, "seconds"]],
                ),
                self._options,
            ],
            methods=(
                f"Candidates were calibrated with countzoo {__version__} on {settings.rounds} data sets "
                f"made from the real counts (seed {settings.seed}). {self._shuffling} {self._effects} The "
                "real FDR is the mean share of false calls, each candidate being judged by its own null "
                f"hypothesis; {self._rows} without a result counted as misses."
            ),
        )


def summarise(
    scores: pd.DataFrame,
    methods: Mapping[str, tuple[Model, Backend]],
    settings: Options,
    known: KnownEffects,
    warnings: list[str],
    failures: dict[str, Exception],
) -> Calibration:
    """`scores` has a row for each candidate, round and level."""
    nominal = scores[scores["level"] == FDR_LEVEL]
    rounds = nominal[["candidate", "round", "called", *_CURVES, *_ACCURACY, "seconds"]].reset_index(drop=True)
    by_candidate = rounds.groupby("candidate")
    table = _means(rounds, ["candidate"], _CURVES + _ACCURACY).join(
        by_candidate[["called", "seconds"]].mean()
    )
    table = table.reindex(pd.Index(list(methods), name="candidate"))
    table["worst_fdr"] = by_candidate["fdr"].max()
    table["rounds"] = by_candidate.size().reindex(table.index, fill_value=0)
    table["null"] = [str(null_of(model)) for model, _ in methods.values()]

    reach = stdtrit(table["rounds"].clip(lower=2) - 1, 0.95) * table["fdr_se"]
    tolerable = table["fdr"] <= _TOLERATED_FDR
    cases = {
        FAILED: table["rounds"] < settings.rounds,
        HOLDS: tolerable & (table["fdr"] + reach <= _LARGEST_PLAUSIBLE_FDR),
        EXCEEDS: ~tolerable & (table["fdr"] - reach > FDR_LEVEL),
    }
    table.insert(0, "control", np.select(list(cases.values()), list(cases), UNCLEAR))
    curves = _means(scores, ["candidate", "level"], _CURVES).reset_index()
    words = known.groups, known.effects, known.rows
    return Calibration(table, curves, rounds, warnings, *words, settings, options_section(methods), failures)


def _means(scores: pd.DataFrame, keys: list[str], columns: list[str]) -> pd.DataFrame:
    groups = scores.groupby(keys, sort=False)[columns]
    both = groups.mean().join(groups.sem().add_suffix("_se"))
    return both[[name + suffix for name in columns for suffix in ("", "_se")]]


def _with_error(table: pd.DataFrame, name: str) -> list[str]:
    pairs = zip(table[name], table[f"{name}_se"], strict=True)
    return ["" if np.isnan(mean) else f"{mean:.3f} ({error:.3f})" for mean, error in pairs]


def _verdict(table: pd.DataFrame) -> tuple[Level, list[str]]:
    def having(control: str) -> pd.DataFrame:
        return table[table["control"] == control]

    sentences = []
    # Power against one null says nothing of power against another.
    for null, rows in having(HOLDS).groupby("null", sort=False):
        against = f"Against the null of {null}, " if table["null"].nunique() > 1 else ""
        best, *rest = rows.sort_values("power", ascending=False, kind="stable").itertuples()
        power = f", with a power of {best.power:.2f}" if pd.notna(best.power) else ""
        chance = " within its Monte Carlo error" * bool(best.fdr > FDR_LEVEL)
        sentences.append(
            f"{against}{best.Index!r} holds its FDR{chance}: {best.fdr:.3f} at a nominal {FDR_LEVEL}{power}."
        )
        if rest:
            names = listed(row.Index for row in rest)
            less = f", with a power of {rest[0].power:.2f} at most" * bool(power)
            sentences.append(f"So {'do' if len(rest) > 1 else 'does'} {names}{less}.")
    if not sentences:
        sentences.append(f"No candidate was shown to hold a nominal FDR of {FDR_LEVEL}.")
    for row in having(EXCEEDS).itertuples():
        fault = "Do not trust the FDR of {!r}" if row.fdr > _LARGEST_PLAUSIBLE_FDR else "{!r} exceeds its FDR"
        sentences.append(f"{fault.format(row.Index)}: {row.fdr:.0%} of its calls are false.")
    if len(unclear := having(UNCLEAR)):
        sentences.append(
            f"The rounds differ too much to judge {listed(unclear.index)}, with up to "
            f"{unclear['worst_fdr'].max():.0%} false calls in one: ask for more rounds."
        )
    if len(failed := having(FAILED)):
        sentences.append(f"{listed(failed.index)} could not be fitted in every round.")
    holding = len(having(HOLDS))
    if holding == len(table):
        return "good", sentences
    return "bad" if len(having(EXCEEDS)) and not holding else "caution", sentences
