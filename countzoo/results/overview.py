"""Any model's results table at a glance: what is called, and which rows come first."""

import numpy as np
import pandas as pd

from countzoo.protocol import FILTERED

FDR_LEVEL = 0.05
_EVIDENCE = ("fdr", "p_value", "prob_null", "lfsr")


def has_values(results: pd.DataFrame, column: str) -> bool:
    return column in results and bool(results[column].notna().any())


def is_called(results: pd.DataFrame) -> pd.Series:
    return results["fdr"] <= FDR_LEVEL


def count_calls(results: pd.DataFrame) -> pd.DataFrame:
    """Rows `tested`, `called`, `up` and `down` by contrast. Empty if the table has no error rates."""
    table = results.reindex(columns=["contrast", "log2_fc", "fdr"])
    called = is_called(table)
    flags = {
        "tested": table["fdr"].notna(),
        "called": called,
        "up": called & (table["log2_fc"] > 0),
        "down": called & (table["log2_fc"] < 0),
    }
    counts = pd.DataFrame(flags).groupby(table["contrast"].astype("string").fillna("all"), sort=False).sum()
    return counts if has_values(table, "fdr") else counts.head(0)


def strongest_first(results: pd.DataFrame) -> pd.DataFrame:
    """Sorted by whatever evidence against a null there is. Filtered rows come last."""
    evidence = [column for column in _EVIDENCE if has_values(results, column)]
    keys = [results[column].to_numpy(float) for column in reversed(evidence)]
    return results.iloc[np.lexsort([*keys, (results["status"] == FILTERED).to_numpy()])]
