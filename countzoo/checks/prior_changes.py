"""Fits of one model under different priors: how far the estimates moved."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from countzoo.checks.agreement import Paired, equal_models, pair_up
from countzoo.results.fit_data import FitData
from countzoo.results.priors_in_words import joined, priors_of

_COLUMNS = [
    *("fit", "reference", "quantity", "compared", "slope"),
    *("move", "move_95", "shift_95", "sd_ratio", "most_moved"),
]


def paired_by_prior(fits: Mapping[str, FitData], features: list[str] | None) -> Iterator[Paired]:
    """Each choice of priors against the model's first, under one backend if it can be, a sampler at best."""

    def merit(pair: tuple[str, str]) -> tuple[bool, int]:
        first, second = (fits[name].backend for name in pair)
        return first.name == second.name, first.exact + second.exact

    for family in equal_models(fits, ignore_priors=True):
        references, *others = equal_models({name: fits[name] for name in family})
        for group in others:
            name, reference = max(((ours, theirs) for ours in group for theirs in references), key=merit)
            yield from pair_up(fits, name, reference, features)


def moved_table(pairs: list[Paired]) -> pd.DataFrame:
    rows = []
    for pair in pairs:
        row = [pair.fit, pair.reference, pair.quantity, count := pair.means.shape[1]]
        if count:
            (after, before), move = pair.means, np.abs(pair.means[0] - pair.means[1])
            row += [after @ before / (before @ before) if before.any() else np.nan]
            row += [*np.quantile(move, [0.5, 0.95]), np.quantile(move / pair.sds[1], 0.95)]
            row += [np.median(pair.sds[0] / pair.sds[1]), pair.features[move.argmax()]]
        rows.append(dict(zip(_COLUMNS, row, strict=False)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def moved_sentences(fits: Mapping[str, FitData], table: pd.DataFrame) -> list[str]:
    """One for each fit, about the quantity that moved most."""
    most = table.sort_values("shift_95", ascending=False).drop_duplicates("fit").sort_index()
    return [_sentence(row, fits[row.fit], fits[row.reference]) for row in most.itertuples()]


def differing_priors(first: FitData, second: FitData) -> str:
    """What they are the priors of, in words; empty if the two have the same."""
    ours, theirs = priors_of(first), priors_of(second)
    differing = [subject for subject in ours | theirs if ours.get(subject) != theirs.get(subject)]
    return joined(differing) if differing else ""


def priors_table(fits: Mapping[str, FitData]) -> pd.DataFrame:
    rows = [(name, *each) for name, fit in fits.items() for each in priors_of(fit).items()]
    return pd.DataFrame(rows, columns=["fit", "on", "prior"])


def _sentence(row: Any, fit: FitData, reference: FitData) -> str:
    if not row.compared:
        return f"{row.fit!r} and {row.reference!r} have no converged estimate in common."
    change = f"the prior on {subjects}" if (subjects := differing_priors(fit, reference)) else "the priors"
    if fit.backend.name != reference.backend.name:
        change += ", and the backend too,"
    opening = f"Changing {change} from {row.reference!r} to {row.fit!r} moved"
    if row.compared == 1:
        return (
            f"{opening} {row.quantity} by {row.move:.2g}, and made its sd {row.sd_ratio:.2f} times as large."
        )
    return (
        f"{opening} half the estimates of {row.quantity} by less than {row.move:.2g} and 95% by less than "
        f"{row.move_95:.2g}; {row.most_moved!r} moved most. On the whole the estimates are {row.slope:.2f} "
        f"times as large, and their sds {row.sd_ratio:.2f} times."
    )
