"""The test for being above background under a posterior: the negative binomial tail, averaged over draws."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from countzoo.models.geomx.background_test import normal_score

_KNOTS = 48
_NEARLY_CERTAIN = -1e-15


def predictive_p_values(
    totals: np.ndarray, probes: np.ndarray, level: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """`probes` is targets x modules; `level` and `spread` are draws x modules.

    Targets with the same probes share one tail, which is evaluated at a few totals and interpolated.
    """
    p_value = np.empty(len(totals))
    kinds, kind = np.unique(probes, axis=0, return_inverse=True)
    for number, own in enumerate(kinds):
        rows = kind.ravel() == number
        knots = _knots(totals[rows])
        scores = normal_score(knots[:, None], level @ own, (level + spread * level**2) @ own)
        log_tail = np.minimum(logsumexp(log_ndtr(-scores), axis=1) - np.log(len(level)), _NEARLY_CERTAIN)
        p_value[rows] = ndtr(np.interp(np.log1p(totals[rows]), np.log1p(knots), ndtri_exp(log_tail)))
    return p_value


def _knots(totals: np.ndarray) -> np.ndarray:
    distinct = np.unique(totals)
    if len(distinct) <= 2 * _KNOTS:
        return distinct
    where_many = np.quantile(distinct, np.linspace(0, 1, _KNOTS))
    return np.unique(np.round([*where_many, *np.geomspace(distinct[1], distinct[-1], _KNOTS)]))
