"""The priors that the threshold models share. Coefficients are in log2."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Normal, constraints

from countzoo.errors import InputError, listed
from countzoo.numerics.linalg import inverse_root
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import describe

FLAT = 5000.0
"""The vagueness at which a weak prior moves no finite estimate, and gives an infinite one a place to stop."""
WIDENING = 5.0
LOG_DISPERSION_MEAN, LOG_DISPERSION_SD = -3, 2
WEAK_ON_DISPERSION = f"LogNormal({LOG_DISPERSION_MEAN}, {LOG_DISPERSION_SD})"


def log_dispersion_prior(vagueness: ArrayLike) -> Normal:
    return Normal(LOG_DISPERSION_MEAN, LOG_DISPERSION_SD * vagueness)


class CentredNormal(Distribution):
    """A normal distribution about zero, by its precision. The log density leaves out the constant."""

    support = constraints.real_vector
    pytree_data_fields = ("precision",)

    def __init__(self, precision: Array) -> None:
        self.precision = precision
        super().__init__(event_shape=precision.shape[-1:], validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        return -((value @ self.precision) * value).sum(axis=-1) / 2

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return (
            jax.random.normal(key, sample_shape + self.event_shape)
            @ inverse_root(jnp.asarray(self.precision)).T
        )


class HeavyTailed(CentredNormal):
    """The same, but for a `share` of the draws the contrasts are five times wider.

    A normal prior has no room for a marker gene: its fit keeps the effect small and raises the dispersion.
    The first coefficient must be that of the constant.
    """

    pytree_data_fields = ("share",)

    def __init__(self, precision: Array, share: Array) -> None:
        self.share = share
        super().__init__(precision)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        of_contrasts = super().log_prob(self._contrasts(value))
        wide = (
            jnp.log(self.share) - (self.event_shape[0] - 1) * math.log(WIDENING) + of_contrasts / WIDENING**2
        )
        return (
            super().log_prob(value)
            - of_contrasts
            + jnp.logaddexp(jnp.log1p(-self.share) + of_contrasts, wide)
        )

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        normal_key, wide_key = jax.random.split(key)
        value, wide = (
            super().sample(normal_key, sample_shape),
            jax.random.bernoulli(wide_key, self.share, (*sample_shape, 1)),
        )
        return value + wide * (WIDENING - 1) * self._contrasts(value)

    def _contrasts(self, value: Array) -> Array:
        """The coefficients less the constant that is independent of the rest."""
        return value - (value @ self.precision[0] / self.precision[0, 0])[..., None] * (
            jnp.arange(value.shape[-1]) == 0
        )


def two_step_precision(
    mean_row: np.ndarray, contrasts: np.ndarray, spread: np.ndarray, *, mean_sd: float, strength: float = 1.0
) -> np.ndarray:
    """Independent priors on the mean expression `mean_row @ coef` and on `contrasts @ coef`.

    The contrasts must not change when all ROIs shift together; the result is then the same for any choice.
    """
    return np.outer(mean_row, mean_row) / mean_sd**2 + strength * contrasts.T @ np.linalg.solve(
        spread, contrasts
    )


def second_moments(first_pass: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """The high genes' spread about zero, where the prior is centred."""
    genes, size = len(first_pass), len(contrasts)
    if genes < 2 * size + 8:
        raise InputError(
            f"A prior on {size} contrasts needs {2 * size + 8} well-expressed genes, and {genes} could be "
            "fitted. Raise high_genes, estimate fewer contrasts at once, or give a precision."
        )
    effects = first_pass @ contrasts.T
    return effects.T @ effects / genes + 1e-8 * contrasts @ contrasts.T


def read_precision(source: Path | pd.DataFrame, labels: list[str] | np.ndarray) -> np.ndarray:
    """A user's precision matrix, put in the order of `labels`."""
    name = describe(source, "the precision")
    table = read_numbers(source, name)
    if set(table.index) != set(labels) or set(table.columns) != set(labels) or len(table) != len(labels):
        raise InputError(
            f"The rows and the columns of {name} must be named {listed(labels)}, and are "
            f"{listed(table.index)} and {listed(table.columns)}."
        )
    matrix = table.loc[labels, labels].to_numpy(float)
    scale = np.abs(matrix).max()
    if not np.allclose(matrix, matrix.T, atol=1e-6 * scale) or np.linalg.eigvalsh(matrix)[0] < -1e-6 * scale:
        raise InputError(
            f"The matrix in {name} must be symmetric, with no negative eigenvalue: an inverse covariance."
        )
    return (matrix + matrix.T) / 2
