"""Whether the negative controls' p-values are as large as they should be."""

import numpy as np
import pandas as pd
from scipy import stats

from countzoo.errors import listed, warn
from countzoo.models.glm_eiv.pairs import NEGATIVE
from countzoo.results.error_rates import benjamini_hochberg

_LEVEL, _TOLERATED = 0.05, 0.065
_FALSE_ALARMS = 0.005
"""Of each of the checks, roughly."""
_FEWEST_PAIRS, _FEWEST_TARGETS = 30, 2


def negative_controls(results: pd.DataFrame) -> pd.DataFrame:
    """Those that were tested. Twice a posterior's smaller tail stands in for a p-value."""
    rows = results[results["type"] == NEGATIVE] if "type" in results else results[:0]
    return rows[["feature", "contrast"]].assign(p_value=rows["p_value"].fillna(2 * rows["lfsr"])).dropna()


def warn_unless_calibrated(results: pd.DataFrame) -> None:
    controls = negative_controls(results)
    p_values, targets = controls["p_value"].to_numpy(), controls["contrast"].nunique()
    if len(controls) < _FEWEST_PAIRS or targets < _FEWEST_TARGETS:
        warn(
            f"There are too few negative controls to check the calibration of the p-values (pairs tested: "
            f"{len(controls):,}; control targets: {targets:,}). It takes at least {_FEWEST_PAIRS} pairs of "
            f"{_FEWEST_TARGETS} non-targeting targets, and some hundreds are better. Add them to the pairs, "
            "and name their targets in control_targets."
        )
    if not len(controls):
        return
    called = benjamini_hochberg(p_values) <= _LEVEL
    if _too_many_small(controls) or called.sum() > 1 or len(controls) * p_values.min() < _FALSE_ALARMS:
        worst = controls.nsmallest(3, "p_value")
        warn(
            f"The negative controls are not calibrated: {(p_values < _LEVEL).mean():.1%} of their "
            f"{len(controls):,} p-values are below {_LEVEL}, and {called.sum():,} would be called among "
            f"themselves. The smallest are {listed(worst['feature'] + ':' + worst['contrast'])}. Expect more "
            "false calls than the FDR says. Check compare_with, the library sizes and the design's "
            "covariates, and whether a control guide has an effect of its own."
        )


def _too_many_small(controls: pd.DataFrame) -> bool:
    """Pairs that share a gene or a target are dependent, so the count's variance is clustered by both."""
    small = controls["p_value"] < _LEVEL
    if small.mean() <= _TOLERATED:
        return False
    departures = small - small.mean()
    inflation = 1.0
    for key in ("feature", "contrast"):
        sums = departures.groupby(controls[key]).sum()
        if len(sums) > 1 and not small.all():
            inflation += max((sums**2).sum() * len(sums) / (len(sums) - 1) / (departures**2).sum() - 1, 0)
    # The binomial tail, for as many independent pairs as these are worth.
    count, pairs = small.sum() / inflation, len(small) / inflation
    return bool(stats.beta.cdf(_LEVEL, count, np.maximum(pairs - count, 0) + 1) < _FALSE_ALARMS)
