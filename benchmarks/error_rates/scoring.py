"""One round's results against its truth, and many rounds as a row of a table."""

import numpy as np
import pandas as pd

from countzoo.checks.calibration.scores import error_curves
from countzoo.results.overview import FDR_LEVEL


def score(results: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    """`truth` is each row's log2 fold change. A row without a result counts as neither called nor covered."""
    results, changed = results.reset_index(drop=True), truth != 0
    calls = error_curves(results, pd.Series(changed), np.array([FDR_LEVEL])).iloc[0]
    if not changed.any():
        return {"Null rounds with calls": float(calls["called"] > 0)}
    scores = {"FDP": calls["fdr"], "Power": calls["power"], "Ranked power": calls["ranked_power"]}
    if "lower" in results and results["lower"].notna().any():
        covered = ((results["lower"] <= truth) & (truth <= results["upper"])).to_numpy()
        called = (results["fdr"] <= FDR_LEVEL).to_numpy()
        scores["Coverage"] = covered.mean()
        scores["Coverage of calls"] = covered[called].mean() if called.any() else np.nan
    return scores


def means(rounds: list[dict[str, object]], by: list[str]) -> pd.DataFrame:
    """Each round is its labels, which are the columns `by`, beside its scores."""
    return pd.DataFrame(rounds).groupby(by, sort=False).mean(numeric_only=True).reset_index()
