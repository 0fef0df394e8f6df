"""A results table against the truth. A row without a result is a miss."""

import numpy as np
import pandas as pd

from countzoo.checks.calibration.question import Null
from countzoo.results.overview import strongest_first

LEVELS = np.array([0.001, 0.005, *np.arange(1, 21) / 100])


def error_curves(results: pd.DataFrame, changed: pd.Series, levels: np.ndarray = LEVELS) -> pd.DataFrame:
    """At each level: the rows `called`, their share of false ones (`fdr`) and the `power`; and the
    `ranked_power` of the longest list from the top whose real share of false rows is within the level.

    `changed` says of each row of the results whether it is outside the null.
    """
    truly, total = changed.to_numpy(), changed.sum() or np.nan
    called = results["fdr"].to_numpy() <= levels[:, None]
    ranked = strongest_first(results.dropna(subset="fdr"))
    hits = np.cumsum(changed.loc[ranked.index].to_numpy())
    false_shares = (np.arange(1, len(hits) + 1) - hits) / np.arange(1, len(hits) + 1)
    columns = {
        "called": called.sum(axis=1),
        "fdr": (called & ~truly).sum(axis=1) / np.maximum(called.sum(axis=1), 1),
        "power": (called & truly).sum(axis=1) / total,
        "ranked_power": (hits * (false_shares <= levels[:, None])).max(axis=1, initial=0) / total,
    }
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def score(results: pd.DataFrame, truth: pd.DataFrame, null: Null) -> pd.DataFrame:
    """The error curves, beside the accuracy of the estimates, which is the same at every level."""
    keys = ["feature", "contrast"][: truth.index.nlevels]
    truth = truth.loc[results.set_index(keys).index].set_axis(results.index)
    effect, expressed = truth["log2_fc"], truth["expressed"]
    squares = (results["log2_fc"].fillna(0) - effect) ** 2
    covered = (results["lower"] <= effect) & (effect <= results["upper"])
    return error_curves(results, pd.Series(~null.holds(effect.to_numpy()), results.index)).assign(
        rmse=np.sqrt(squares[expressed].mean()),
        rmse_changed=np.sqrt(squares[effect != 0].mean()),
        coverage=covered[expressed].mean(),
        coverage_changed=covered[effect != 0].mean(),
        missing=results["fdr"][expressed].isna().mean(),
    )
