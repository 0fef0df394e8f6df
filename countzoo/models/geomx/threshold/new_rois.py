"""Size factors for the ROIs of another sheet."""

import numpy as np
import pandas as pd

from countzoo.data.counts import positive_column
from countzoo.design.new_samples import LIBRARY_SIZE
from countzoo.errors import warn
from countzoo.models.geomx.options import SignalOptions
from countzoo.models.geomx.threshold.signal_stage import Signal
from countzoo.protocol import Arrays


def new_sizes(options: SignalOptions, signal: Signal, rois: pd.DataFrame) -> Arrays:
    """From the sheet, where it has the column. Else an ROI of the fit keeps its own, and others the mean."""
    fitted = {"signal_size": signal.size_factors.values, "background_size": signal.targets.size_factors}
    at = pd.Index(signal.targets.rois).get_indexer(rois.index)
    expected = [options.signal_size_factors, options.background_size_factors] if (at < 0).any() else []
    if unused := [name for name in (LIBRARY_SIZE, *expected) if name in rois and name not in fitted]:
        warn(
            f"The column {unused[0]!r} is not used in a prediction. Give an ROI's sizes as signal_size and "
            'background_size, on the scale that they have in fit.estimates()["rois"].'
        )
    return {
        name: positive_column(rois, name) if name in rois else np.where(at >= 0, sizes[at], sizes.mean())
        for name, sizes in fitted.items()
    }
