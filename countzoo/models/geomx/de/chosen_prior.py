"""A user's prior on the tested fold changes. Given those, the other coefficients keep the weak prior.

They cannot be left flat: a signal can sink below the background for ever, and the posterior with it.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from scipy.linalg import orth

from countzoo.models.geomx.priors import CentredNormal
from countzoo.models.priors.contrasts import OnContrasts, on_contrasts
from countzoo.models.priors.prior import Prior
from countzoo.results.table import LOG2


class EffectPrior(NamedTuple):
    """A declaration's argument."""

    tested: OnContrasts
    explained: np.ndarray
    """Gives the coefficients that the weak prior expects, knowing the tested fold changes."""

    @classmethod
    def of(cls, prior: Prior, rows: np.ndarray, precision: np.ndarray) -> "EffectPrior":
        span = orth(rows.T)
        covariance = np.linalg.solve(precision, span)
        return cls(
            on_contrasts(prior, LOG2 * rows), covariance @ np.linalg.solve(span.T @ covariance, span.T)
        )

    def distribution(self, precision: Array) -> Distribution:
        return _Coefficients(self.tested.distribution(), CentredNormal(precision), self.explained)


class _Coefficients(Distribution):
    support = constraints.real_vector
    pytree_data_fields = ("tested", "weak", "explained")

    def __init__(self, tested: Distribution, weak: Distribution, explained: np.ndarray) -> None:
        self.tested, self.weak, self.explained = tested, weak, explained
        super().__init__(event_shape=weak.event_shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        return self.tested.log_prob(value) + self.weak.log_prob(value - value @ self.explained.T)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        tested_key, weak_key = jax.random.split(key)
        weak = self.weak.sample(weak_key, sample_shape)
        return weak + (self.tested.sample(tested_key, sample_shape) - weak) @ self.explained.T
