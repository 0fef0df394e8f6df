"""What a backend gives for a check of the prior against the data."""

from typing import NamedTuple

import numpy as np


class PriorPredictive(NamedTuple):
    observations: dict[str, np.ndarray]
    """As one chain. Empty if the prior is flat throughout, or cannot be drawn from."""
    flat: dict[str, float]
    """The share of each latent site whose prior is flat, and which was taken from the posterior instead."""
    lost: np.ndarray
    """Each unit's share of draws with values too large to compute. Those are NaN."""
