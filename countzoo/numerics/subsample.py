"""A part of the genes that stands for all, where a prior needs no more."""

import numpy as np


def evenly_by_rank(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows, evenly spaced in the order of their values, the smallest first."""
    return np.argsort(values)[:: -(-len(values) // most)]
