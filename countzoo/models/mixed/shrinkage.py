"""Under a prior that shrinks contrasts: which of its widths suits each target, and what it has cost.

Both come from maximum-likelihood fits under normal priors, as in `threshold_de`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from countzoo.engine.chunks import map_units, put, take
from countzoo.models.geomx.de.overshrinkage import Unshrunk
from countzoo.models.geomx.de.prior import widened
from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.pilot import pilot_fit
from countzoo.models.mixed.state import Study
from countzoo.models.mixed.updates import Updates
from countzoo.numerics.linalg import times
from countzoo.numerics.newton import minimise
from countzoo.numerics.trees import Tree
from countzoo.results.table import LOG2

_ALL = slice(None)


class Peaks(NamedTuple):
    coef: np.ndarray
    height: np.ndarray
    """The log density, less its constants; NaN unless the search converged."""
    log_likelihood: np.ndarray
    precision: np.ndarray


def normal_peaks(study: Study, priors: Priors, rows: np.ndarray | slice = _ALL) -> Peaks:
    """Of the tested targets in `rows`, under the study's precision."""
    units, layout = take(study.units(), rows), study.layout()
    anchor, start = pilot_fit(layout, units)
    shared = {"layout": layout, "priors": priors._replace(restricted=False)}
    return map_units(_peak, (units | {"anchor": anchor}, start), shared, widest=8, label="First fits")


def higher_peaks(study: Study, priors: Priors) -> Peaks:
    """Under heavy tails a target has a mode for each width of the prior on its contrasts."""
    wide_precision, prior_odds = widened(study.precision)
    wide = normal_peaks(replace(study, precision=wide_precision), priors)
    peaks = normal_peaks(study, priors)
    is_wide = wide.height + prior_odds > np.nan_to_num(peaks.height, nan=-np.inf)
    put(peaks, is_wide, take(wide, is_wide))
    return peaks


def unshrunk_fit(weak_study: Study, priors: Priors, shrunk: Peaks, judged: np.ndarray) -> Unshrunk:
    coef, gain = np.full_like(shrunk.coef, np.nan), np.full(len(judged), np.nan)
    if judged.any():
        free = normal_peaks(weak_study, priors, judged)
        coef[judged] = np.where(np.isfinite(free.height)[:, None], free.coef / LOG2, np.nan)
        gain[judged] = free.log_likelihood - shrunk.log_likelihood[judged]
    return Unshrunk(coef, gain)


def _peak(unit: Tree, shared: Tree) -> Peaks:
    data, start = unit
    updates = Updates(**data, **shared)
    best = minimise(updates.marginal, ravel_pytree(start)[0], tolerance=1e-6)
    coef, height = updates.at(best.position).coef, jnp.where(best.converged, -best.value, jnp.nan)
    penalty = times(times(data["precision"], coef), coef) / 2
    return Peaks(coef, height, height + penalty, data["precision"])  # type: ignore[arg-type]
