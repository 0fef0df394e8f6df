"""One-sided tests."""

from typing import Literal

import numpy as np

Alternative = Literal["two_sided", "greater", "less"]


def one_sided(p_value: np.ndarray, effect: np.ndarray, alternative: Alternative) -> np.ndarray:
    """From a two-sided p-value that is twice the tail on the side of `effect`."""
    if alternative == "two_sided":
        return p_value
    return np.where(effect > 0 if alternative == "greater" else effect < 0, p_value / 2, 1 - p_value / 2)
