"""A mode and its curvature as the columns of a posterior, the same that draws give."""

import numpy as np

from countzoo.protocol import Arrays
from countzoo.results.effects import wald_test


def normal_posterior(estimate: np.ndarray, root: np.ndarray) -> Arrays:
    """The arguments are those of `wald_test`. A joint test has no sign, and so no `lfsr`."""
    columns = wald_test(estimate, root)
    del columns["statistic"]
    tail = columns.pop("p_value") / 2
    return columns | ({"lfsr": tail} if estimate.shape[1] == 1 else {}) | {"tail": tail}
