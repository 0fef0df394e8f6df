"""The results table that every model fills in."""

import math

import numpy as np
import pandas as pd

from countzoo.protocol import FILTERED, NOT_CONVERGED, OK, USABLE, Arrays, Posterior
from countzoo.results.error_rates import benjamini_hochberg, expected_false_share

LOG2 = math.log(2)
EFFECT_COLUMNS = ("log2_fc", "se", "lower", "upper", "p_value", "prob_null", "lfsr", "fdr")


def sampled_effect(draws: np.ndarray) -> Arrays:
    """The effect columns from units x draws in natural logs."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    columns = {"log2_fc": draws.mean(axis=1), "se": draws.std(axis=1, ddof=1), "lower": lower, "upper": upper}
    return {name: values / LOG2 for name, values in columns.items()}


def results_table(
    features: np.ndarray,
    fitted: np.ndarray,
    posterior: Posterior,
    estimates: Arrays,
    *,
    contrast: str | np.ndarray,
    descriptions: Arrays | None = None,
    unfitted: str | np.ndarray = FILTERED,
) -> pd.DataFrame:
    """A row for every feature, with error rates taken over these rows.

    Args:
        features: Every id of the input.
        fitted: Which of them are the posterior's units.
        posterior: Gives each unit's diagnostics, and whether it converged. A single unit speaks for all
            the fitted features.
        estimates: Columns with a value per unit, which are withheld unless its status is a usable one.
            One of them may be `status`. `fdr` comes from `p_value`, else `prob_null`, else `tail`: the
            smaller tail of a posterior whose prior is flat, which is not kept as a column. A unit is
            not `ok` if that or its fold change is NaN.
        contrast: The `contrast` column.
        descriptions: Columns with a value per unit that hold whether or not it converged.
        unfitted: The status of the other features.
    """
    status = np.broadcast_to(estimates.get("status", OK), int(fitted.sum()))
    status = np.where(np.isin(status, USABLE) & ~posterior.converged, NOT_CONVERGED, status)
    for name in estimates.keys() & {"log2_fc", "p_value", "prob_null", "tail"}:
        status = np.where((status == OK) & np.isnan(estimates[name]), NOT_CONVERGED, status)
    columns = dict.fromkeys(EFFECT_COLUMNS, np.full(len(status), np.nan))
    for name in [name for name in estimates if name != "status"]:
        columns[name] = np.where(np.isin(status, USABLE), estimates[name], np.nan)
    if "p_value" in estimates:
        columns["fdr"] = benjamini_hochberg(columns["p_value"])
    elif "prob_null" in estimates:
        columns["fdr"] = expected_false_share(columns["prob_null"])
    elif "tail" in estimates:
        columns["fdr"] = benjamini_hochberg(np.minimum(2 * columns.pop("tail"), 1))

    columns |= descriptions or {}
    columns |= {name: np.broadcast_to(values, len(status)) for name, values in posterior.diagnostics.items()}
    table = pd.DataFrame(columns, index=np.flatnonzero(fitted)).reindex(range(len(features)))
    statuses = np.broadcast_to(unfitted, len(features)).astype(object)
    statuses[fitted] = status
    table.insert(len(EFFECT_COLUMNS), "status", statuses)
    table.insert(0, "contrast", contrast)
    table.insert(0, "feature", features.astype(object))
    return table
