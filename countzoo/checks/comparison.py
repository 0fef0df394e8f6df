"""`cz.compare`: fits of one data set, between models, priors and backends."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from countzoo._version import __version__
from countzoo.checks import agreement, prior_changes
from countzoo.checks.comparison_plots import comparison_plots
from countzoo.checks.findings import Findings, Section, StudyPage, options_section
from countzoo.errors import InputError, listed, unknown
from countzoo.results.fit_data import FitData
from countzoo.results.overview import FDR_LEVEL, has_values
from countzoo.results.priors_in_words import disclosures, priors_sentences

TABLES = ("fits", "priors", "agreement", "moved", "calls", "loo", "loo_by_feature")
# Backends agree if the median and the 95% point of their shifts, in sds, and the ratios of sds are within:
_SHIFT, _SHIFT_95, _SD_RATIO, _SD_RATIO_95 = 0.2, 0.5, 1.15, 1.5


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Findings):
    """What `countzoo.compare` found. Print it, or show it in a notebook.

    Attributes:
        verdict: The findings in words.
        fits: A row per fit: its statuses, calls, seconds and, for a sampler, ESS per second.
        agreement: Means and sds of each backend against those of a reference fit of the same model.
        moved: How the estimates moved between fits of one model with different priors.
        priors: Every fit's priors, in words.
        calls: For each pair of fits, how their calls overlap.
        loo: Leave-one-out, a row per fit with the best first; empty if it was not run.
        loo_by_feature: Its parts, a row per fit and feature.
        warnings: What a reader should know, the fits' own warnings included.
    """

    fits: pd.DataFrame
    agreement: pd.DataFrame
    calls: pd.DataFrame
    loo: pd.DataFrame
    loo_by_feature: pd.DataFrame
    warnings: list[str]
    moved: pd.DataFrame
    priors: pd.DataFrame
    _loo_verdict: str
    _moved_verdict: list[str]
    _pairs: list[agreement.Paired]
    _prior_pairs: list[agreement.Paired]
    _fit_methods: str
    _options: Section

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = [self.fits.reset_index(), self.priors, self.agreement, self.moved, self.calls]
        tables += [self.loo.reset_index(), self.loo_by_feature]
        return {name: table for name, table in zip(TABLES, tables, strict=True) if not table.empty}

    def _page(self) -> StudyPage:
        tables, (sentences, agreed) = self._tables(), _backend_verdict(self.agreement)
        ranked = not self.loo.empty
        verdict = [*[self._loo_verdict] * ranked, *self._moved_verdict, *sentences]
        return StudyPage(
            title="Comparison of fits",
            level="good" if agreed and not self.warnings else "caution",
            verdict=verdict
            or ["The fits are neither ranked nor of one model, so only calls and times are compared."],
            warnings=self.warnings,
            plots=list(
                comparison_plots(self.fits, self._pairs, self._prior_pairs, self.loo if ranked else None)
            ),
            sections=[
                *(
                    Section(title, caption, tables[name], brief=name not in ("priors", "loo_by_feature"))
                    for name, (title, caption) in _CAPTIONS.items()
                    if name in tables
                ),
                self._options,
            ],
            methods=f"The fits were compared with countzoo {__version__}."
            + self._fit_methods
            + _LOO_METHODS * ranked
            + _AGREEMENT_METHODS * bool(self._pairs),
        )


def compare_fits(
    fits: Mapping[str, FitData], features: str | Iterable[str] | None, loo: bool | None
) -> Comparison:
    chosen = None if features is None else [features] if isinstance(features, str) else list(features)
    agreement.require_same_data(fits)
    if chosen is not None:
        _require_features(fits, chosen)

    ranking, warnings = None, []
    if loo or (loo is None and len(agreement.equal_models(fits, ignore_summary=True)) > 1):
        from countzoo.checks.ranking import rank

        try:
            ranking = rank(fits, chosen)
            warnings += ranking.notes
        except InputError as error:
            if loo:
                raise
            warnings.append(f"The models were not ranked. {error}")
    pairs, calls = list(agreement.paired_estimates(fits, chosen)), agreement.call_overlap(fits, chosen)
    prior_pairs = list(prior_changes.paired_by_prior(fits, chosen))
    moved = prior_changes.moved_table(prior_pairs)
    return Comparison(
        agreement.fits_table(fits),
        agreement.agreement_table(pairs),
        calls,
        ranking.table if ranking else pd.DataFrame(),
        ranking.by_feature if ranking else pd.DataFrame(),
        warnings + _cautions(fits, calls),
        moved,
        prior_changes.priors_table(fits),
        ranking.verdict if ranking else "",
        prior_changes.moved_sentences(fits, moved),
        pairs,
        prior_pairs,
        _fit_methods(fits),
        options_section({name: (fit.model, fit.backend) for name, fit in fits.items()}),
    )


def _require_features(fits: Mapping[str, FitData], chosen: list[str]) -> None:
    ids = [pd.Index(fit.results["feature"]) for fit in fits.values()]
    known = (
        ids[0].append([*ids[1:], *(pd.Index(fit.features().problem.names) for fit in fits.values())]).unique()
    )
    if not chosen:
        raise InputError("The list of features is empty. Name some, or leave it out to compare on all.")
    for feature in chosen:
        if feature not in known:
            raise unknown("feature", feature, known)


def _fit_methods(fits: Mapping[str, FitData]) -> str:
    """Their priors, and what was done to them unasked, such as resampling."""
    alike: dict[str, list[str]] = {}
    for name, fit in fits.items():
        alike.setdefault(" ".join([*priors_sentences(fit), *disclosures(fit)]), []).append(name)
    return "".join(f" In {listed(names)}: {text}" for text, names in alike.items() if text)


def _cautions(fits: Mapping[str, FitData], calls: pd.DataFrame) -> list[str]:
    cautions = []
    for group in agreement.equal_models(fits):
        modes = [name for name in group if not fits[name].backend.bayesian]
        others = [name for name in group if name not in modes]
        if modes and others and (subjects := prior_changes.differing_priors(fits[modes[0]], fits[others[0]])):
            advice = " Give the model priors, and every backend fits the same posterior."
            cautions.append(
                f"Modes ({listed(modes)}) are compared with posteriors ({listed(others)}) that have another "
                f"prior on {subjects}. A difference between them need not be an error."
                + advice
                * ("priors" in type(fits[group[0]].model).model_fields)
            )
    testing = [name for name, fit in fits.items() if has_values(fit.results, "fdr")]
    compared = set(zip(calls["first"], calls["second"], strict=True))
    for pair in itertools.combinations(testing, 2):
        if pair not in compared:
            cautions.append(f"{listed(pair)} have no feature and contrast in common, so no calls to compare.")
    for message in dict.fromkeys(message for fit in fits.values() for message in fit.warnings):
        cautions.append(f"{listed(name for name, fit in fits.items() if message in fit.warnings)}: {message}")
    return cautions


def _backend_verdict(table: pd.DataFrame) -> tuple[list[str], bool]:
    """A sentence for each fit, about its worst quantity; and whether all agree."""
    close = (
        (table["shift"] <= _SHIFT)
        & (table["shift_95"] <= _SHIFT_95)
        & table["sd_ratio"].between(1 / _SD_RATIO, _SD_RATIO)
        & (table["sd_ratio_5"] >= 1 / _SD_RATIO_95)
        & (table["sd_ratio_95"] <= _SD_RATIO_95)
    )
    worst_first = table.assign(close=close).sort_values(["close", "shift_95"], ascending=[True, False])
    return [_sentence(row) for row in worst_first.drop_duplicates("fit").itertuples()], bool(close.all())


def _sentence(row: Any) -> str:
    if not row.compared:
        return f"{row.fit!r} and {row.reference!r} have no converged estimate in common."
    opening = f"{row.fit!r} {'agrees with' if row.close else 'differs from'} {row.reference!r}"
    if row.compared == 1:
        return f"{opening}: its {row.quantity} is {row.shift:.2f} sds off, its sd {row.sd_ratio:.2f}-fold."
    return (
        f"{opening}: 95% of its estimates of {row.quantity} are within {row.shift_95:.2f} sds, and 90% of "
        f"its sds are {row.sd_ratio_5:.2f} to {row.sd_ratio_95:.2f} times as large."
    )


_CAPTIONS = {
    "loo": (
        "Leave-one-out",
        "Best first. A difference of less than two of its standard errors decides nothing.",
    ),
    "agreement": (
        "Agreement between backends",
        "shift is the distance between two estimates in the reference's sds, and sd_ratio the fit's sd "
        "over the reference's. Both are medians, with percentiles beside them.",
    ),
    "moved": (
        "How other priors moved the estimates",
        "slope is below 1 if the fit's estimates are nearer to zero than the reference's. move is the "
        "median distance between two estimates and move_95 its 95% point; shift_95 is that in the "
        "reference's sds. sd_ratio is the median of the fit's sd over the reference's.",
    ),
    "calls": (
        f"Calls at FDR {FDR_LEVEL}",
        "jaccard is the share of all calls that both make; opposite counts those with different signs.",
    ),
    "fits": (
        "Fits",
        "ess is the median over units of their least bulk ESS, and ess_per_second its sum over the backend's "
        "seconds. Only samplers have one, and an unconverged unit counts as 0.",
    ),
    "priors": ("Priors", "Those in force, whether they were given or not."),
    "loo_by_feature": ("Leave-one-out by feature", "pareto_k is the largest of the feature's observations."),
}
_LOO_METHODS = (
    " Models were ranked by their leave-one-out expected log predictive density, estimated by "
    "Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017) and, where that failed and the "
    "model allows it, by refitting without the observation."
)
_AGREEMENT_METHODS = (
    " Each backend was compared with a reference fit of the same model, a sampler where there was one, "
    "over the estimates that converged in both. They were said to agree if half the estimates lay within "
    f"{_SHIFT} and 95% within {_SHIFT_95} of the reference's standard deviations, the median ratio of "
    f"standard deviations was within a factor of {_SD_RATIO}, and its 5% and 95% points were within a "
    f"factor of {_SD_RATIO_95}."
)
