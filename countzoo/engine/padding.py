"""Subsets of one data set differ in their numbers of samples, and each shape would be compiled anew.

So a kernel's inputs may be filled up, with samples of no weight and columns of zeros, to the shape of the
largest subset's design.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_CHEAP = (32, 16)
"""So many samples and columns cost less than another program."""
_COSTLY = 1024

_largest: ContextVar[Sequence[int]] = ContextVar("largest_design", default=(0, 0))


@contextmanager
def padding_to(largest: Sequence[int]) -> Iterator[None]:
    """`largest` are the most samples and the most columns of any subset's design."""
    token = _largest.set(largest)
    try:
        yield
    finally:
        _largest.reset(token)


def padded_shape(design: np.ndarray) -> tuple[int, int]:
    """The largest one, or one of a few steps down from it. Outside `padding_to` it is the design's."""
    samples, columns = map(_padded_length, design.shape, _largest.get(), _CHEAP)
    return samples, columns


def padded(array: np.ndarray, *lengths: int, fill: float = 0) -> np.ndarray:
    """With these lengths along its last axes."""
    shape = (*array.shape[: array.ndim - len(lengths)], *lengths)
    if shape == array.shape:
        return array
    if array.ndim > len(lengths) and len(array) > 1 and not array.strides[0]:  # Its rows share their memory.
        return np.broadcast_to(padded(array[0], *lengths, fill=fill), shape)
    return np.pad(array, [(0, n) for n in np.subtract(shape, array.shape)], constant_values=fill)


def cropped(array: np.ndarray, *lengths: int) -> np.ndarray:
    """The inverse of `padded`."""
    return np.ascontiguousarray(
        array[tuple(map(slice, (*array.shape[: array.ndim - len(lengths)], *lengths)))]
    )


def _padded_length(length: int, largest: int, least: int) -> int:
    while (smaller := largest * 3 // 4 if largest > _COSTLY else largest // 2) >= max(length, least):
        largest = smaller
    return max(length, largest)
