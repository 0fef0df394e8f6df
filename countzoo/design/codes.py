"""Groupings of the samples, each given as one number for every sample."""

import numpy as np


def joint_codes(codes: list[np.ndarray], samples: int) -> np.ndarray:
    joint = np.zeros(samples, np.int64)
    for each in codes:
        joint = np.unique(joint * (each.max() + 1) + each, return_inverse=True)[1]
    return joint


def is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether samples that share an inner unit always share the outer one."""
    some = np.empty(inner.max() + 1, outer.dtype)
    some[inner] = outer
    return bool((some[inner] == outer).all())
