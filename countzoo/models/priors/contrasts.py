"""A prior on the tested fold changes, as a distribution of the coefficients in the internal basis.

Independent fold changes each have the prior. All pairs of three or more levels cannot be independent, and a
product of their densities would count the prior too often. So each density is raised to its row's leverage.
That treats all levels alike, and under a normal prior it leaves every pair with exactly that prior.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Normal, constraints
from scipy.linalg import null_space

from countzoo.errors import disclose
from countzoo.models.priors.prior import Prior
from countzoo.models.rnaseq.glm import FREE_SCALE
from countzoo.numerics.linalg import times
from countzoo.results.table import LOG2

_ROUNDING = 1e-10
_STEPS_PER_ROW = 100


def tested_rows(contrasts: dict[str, np.ndarray]) -> np.ndarray:
    """The fold changes that get the prior. A joint test adds those of its rows that are still free."""
    rows = [weights[0] for weights in contrasts.values() if len(weights) == 1]
    if _rank(rows) < len(rows):
        disclose(
            "Some contrasts follow from the others, as all pairs of levels do, so they shared the prior on "
            "effects. Each pair keeps a normal prior exactly, and any other prior roughly."
        )
    for row in (row for weights in contrasts.values() if len(weights) > 1 for row in weights):
        if _rank([*rows, row]) > _rank(rows):
            rows.append(row)
    return np.array(rows)


class OnContrasts(NamedTuple):
    """A declaration's argument. Coefficients are `inverse @ (effects @ coef, free @ coef)`."""

    prior: Prior
    effects: np.ndarray
    """Rows that give the log2 fold changes."""
    leverages: np.ndarray
    free: np.ndarray
    inverse: np.ndarray
    log_determinant: np.ndarray

    def distribution(self) -> Distribution:
        return _Coefficients(self)

    def attenuated(self, share: jax.Array) -> "OnContrasts":
        """Inside a declaration whose coefficients show only this share of each fold change."""
        count = len(self.effects)
        return self._replace(
            effects=self.effects / share,
            inverse=self.inverse * jnp.where(np.arange(self.inverse.shape[1]) < count, share, 1),
            log_determinant=self.log_determinant - self.leverages.sum() * jnp.log(share),
        )


def on_contrasts(prior: Prior, rows: np.ndarray) -> OnContrasts:
    """`rows` are from `tested_rows`. In all other directions the coefficients are free."""
    effects, free = rows / LOG2, null_space(_directions(rows), _ROUNDING).T
    both = np.vstack([effects, free])
    inverse = np.linalg.pinv(both)
    leverages = np.einsum("ij,ji->i", both, inverse)
    triangle = np.linalg.qr(np.sqrt(leverages)[:, None] * both, mode="r")
    return OnContrasts(prior, effects, leverages[: len(rows)], free, inverse, np.linalg.slogdet(triangle)[1])


class _Coefficients(Distribution):
    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("effect", *OnContrasts._fields[1:])

    def __init__(self, given: OnContrasts) -> None:
        self.effect = given.prior.distribution()
        self.effects, self.leverages, self.free, self.inverse, self.log_determinant = map(
            jnp.asarray, given[1:]
        )
        super().__init__(event_shape=self.inverse.shape[:1], validate_args=False)

    def log_prob(self, value: jax.Array, intermediates: list | None = None) -> jax.Array:
        free = Normal(0, FREE_SCALE).log_prob(times(self.free, value[..., None, :])).sum(axis=-1)
        return self._tested_density(value) + free + self.log_determinant

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        (tested_key, walk_key, free_key), count = jax.random.split(key, 3), len(self.effects)
        tested = self.effect.sample(tested_key, (*sample_shape, count)) @ self.inverse[:, :count].T
        if self.inverse.shape[1] > len(self.inverse):
            keys = jax.random.split(walk_key, _STEPS_PER_ROW * count)
            tested = jax.lax.scan(self._metropolis_step, tested, keys)[0]
        free = FREE_SCALE * jax.random.normal(free_key, (*sample_shape, len(self.free)))
        return tested + free @ self.inverse[:, count:].T

    def _tested_density(self, coef: jax.Array) -> jax.Array:
        return times(self.leverages, self.effect.log_prob(times(self.effects, coef[..., None, :])))

    def _metropolis_step(self, coef: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        """A shared prior has no direct way to draw. The difference of two draws is a symmetric step."""
        (row_key, size_key, accept_key), shape = jax.random.split(key, 3), coef.shape[:-1]
        direction = self.inverse.T[jax.random.randint(row_key, shape, 0, len(self.effects))]
        proposed = coef + jnp.diff(self.effect.sample(size_key, (*shape, 2))) * direction
        loss = self._tested_density(coef) - self._tested_density(proposed)
        return jnp.where((loss < jax.random.exponential(accept_key, shape))[..., None], proposed, coef), None


def _directions(rows: np.ndarray) -> np.ndarray:
    """So that the units of a covariate decide nothing."""
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _rank(rows: list[np.ndarray]) -> int:
    return int(np.linalg.matrix_rank(_directions(np.array(rows)), _ROUNDING)) if rows else 0
