"""The outcome of cleaning and of the background stage, on which every GeoMx model builds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from countzoo.models.geomx.negatives import Levels, Negatives


@dataclass(frozen=True)
class Targets:
    names: np.ndarray
    """Every target that is not a negative, in order of first appearance, those without counts included."""
    rois: np.ndarray
    """The ids of the ROIs that were kept, in the input's order."""
    counts: np.ndarray
    """Targets x ROIs, summed over each target's probes."""
    probes: np.ndarray
    """V: how many probes are in each sum."""
    background: np.ndarray
    """V gamma0: a target's expected total without signal. Each probe brings its own module's gamma0."""
    size_factors: np.ndarray
    """alpha0, which sum to 1. With min_negative_count = 0, that of an ROI without negative counts is 0."""
    p_value: np.ndarray
    """Of the calibrated test for being above background; 1 for a target without counts."""
    dropped: pd.DataFrame
    """What was left out: `kind` ("roi", "probe", "target" or "cell"), `id` and `reason`."""
    modules: np.ndarray
    module_probes: np.ndarray
    """Targets x modules: `probes`, split by module."""
    levels: Levels
    negatives: Negatives

    @property
    def has_counts(self) -> np.ndarray:
        return self.counts.sum(axis=1) > 0
