"""Tables that are made from each feature's draws, a few features at a time."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from countzoo.engine.spill import release
from countzoo.errors import InputError, unknown
from countzoo.protocol import NOT_CONVERGED, OK, USABLE, Arrays, Features
from countzoo.results.fit_data import FitData

INTERVAL = (0.025, 0.975)
_BYTES_AT_ONCE = 2**24


def feature_statuses(fit: FitData, features: Features, chosen: str | Iterable[str] | None) -> pd.Series:
    """By id, for filtered features too. A feature with several rows of results has the worst of them."""
    results, names = fit.results, pd.Index(features.problem.names, dtype=object)
    statuses = pd.Series(OK, names)
    pairs = results["feature"] + ":" + results.get("contrast", "")
    for ids in (results["feature"], pairs):
        if names.isin(ids).all():
            status = results["status"].set_axis(ids)
            worst_first = np.lexsort([status == OK, status.isin(USABLE)])
            statuses = status.iloc[worst_first].groupby(level=0).first()[ids.unique()]
            break
    statuses[statuses.isin(USABLE) & statuses.index.isin(names[~features.converged])] = NOT_CONVERGED
    if chosen is None:
        return statuses
    wanted = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen))
    if not wanted:
        raise InputError("The list of features is empty. Give some ids, or leave it out for all features.")
    if missing := [name for name in wanted if name not in statuses.index]:
        raise unknown("feature", missing[0], statuses.index)
    return statuses[wanted]


def feature_table(
    fit: FitData,
    features: Features,
    statuses: pd.Series,
    labels: pd.DataFrame,
    columns: tuple[str, ...],
    describe: Callable[[Arrays, np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """A row for each of the `statuses` and each row of `labels`, with numbers if the status is usable.

    `describe(draws, rows)` gives those as features x labels x columns.
    """
    rows = pd.Index(features.problem.names).get_indexer(statuses.index)
    usable = np.flatnonzero((rows >= 0) & statuses.isin(USABLE))
    values = np.full((len(rows), len(labels), len(columns)), np.nan)
    step = 1
    while len(usable):
        piece, usable = usable[:step], usable[step:]
        draws = features.draws(rows[piece])
        values[piece] = describe(draws, rows[piece])
        step = max(1, _BYTES_AT_ONCE * len(piece) // sum(each.nbytes for each in draws.values()))
        release(fit.posterior.draws)
    table = pd.DataFrame({"feature": statuses.index.to_numpy(object)}).merge(labels, how="cross")
    table[list(columns)] = values.reshape(-1, len(columns))
    return table.assign(status=statuses.to_numpy().repeat(len(labels)))
