"""Values that have been normalised or logged, told even where rounding has made them look like counts."""

from typing import Any

import numpy as np

from countzoo.errors import InputError, warn

_MILLION = 1e6
_LARGEST_LOG = 30
_REMEDY = "The models need raw counts, since a count's size tells them its precision."


def question_scale(matrix: Any, name: str, *, refuse: bool) -> None:
    """`matrix` is samples x features. Whole numbers are only warned of, unless `refuse`."""
    values = matrix.data if hasattr(matrix, "tocoo") else matrix
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return
    if not values.size or not np.isfinite(largest := values.max()):
        return
    totals = np.asarray(matrix.sum(axis=1)).ravel()
    # Rounding moves a total by half the number of features at most.
    slack = min(matrix.shape[1] / 2, 0.01 * _MILLION)
    if len(totals) > 1 and np.abs(totals - _MILLION).max() <= slack:
        sign = "Every sample adds up to a million, as CPM and TPM do"
        refuse &= bool((totals != _MILLION).any())  # Exactly a million is what subsampling gives.
    elif largest <= _LARGEST_LOG and values is matrix and _steadier_than_counts(matrix):
        sign = f"No value is above {largest:g} and samples differ less than counts can, as after a logarithm"
    else:
        return
    found = f"The values in {name} look normalised or transformed. {sign}. {_REMEDY}"
    if (values != np.floor(values)).any():
        raise InputError(found)
    if refuse:
        raise InputError(f"{found} If these are raw counts after all, give them as an AnnData or .h5ad file.")
    warn(found)


def _steadier_than_counts(matrix: np.ndarray) -> bool:
    """Sampling alone gives a count a variance equal to its mean."""
    mean = matrix.mean(axis=0, dtype=float)
    high = mean >= 5
    if len(matrix) < 3 or high.sum() < 100:
        return False
    return bool(np.median(matrix[:, high].var(axis=0, ddof=1, dtype=float) / mean[high]) < 0.2)
