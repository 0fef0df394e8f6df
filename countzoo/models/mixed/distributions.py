"""The two priors of the declaration that NumPyro does not have. Both can be drawn from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, Normal, constraints

from countzoo.models.mixed.blocks import Curvature, small_root
from countzoo.numerics.linalg import product, times
from countzoo.numerics.special import log

SHARED_PRIOR_DF = 10


def shared_log_prior(squared_distance: Any, size: int, log1p: Callable[[Any], Any] = jnp.log1p) -> Any:
    """A multivariate t's log density, less its constant."""
    return -(SHARED_PRIOR_DF + size) / 2 * log1p(squared_distance / SHARED_PRIOR_DF)


def without_dispersion(centre: jax.Array, whitener: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The t's marginal for its other coordinates."""
    root = small_root(product(whitener.T, whitener))[1:]
    return centre[1:], small_root(product(root, root.T)).T


class SharedPrior(Distribution):
    """One site's part of the multivariate t that the genes share, given the `earlier` sites.

    The t is of the logarithm of a site or, with `unit`, of its ratio to that. The log density leaves out the
    constant. It is the site's own if `for_draws`, and else that of those coordinates, whose mode is wanted.
    """

    pytree_data_fields = ("centre", "whitener", "offset", "squares", "unit")
    pytree_aux_fields = ("done", "for_draws")

    def __init__(
        self,
        centre: jax.Array,
        whitener: jax.Array,
        earlier: list[jax.Array],
        shape: tuple[int, ...],
        unit: jax.Array | None = None,
        *,
        for_draws: bool,
    ) -> None:
        """`whitener` is lower triangular, so that a coordinate depends on earlier ones alone."""
        logs = log(jnp.abs(jnp.hstack([jnp.zeros(0), *earlier])))
        self.done = done = len(logs)
        own = slice(done, done + (shape[0] if shape else 1))
        standard = times(whitener[:, :done], logs - centre[:done])
        self.offset, self.squares = standard[own], times(standard[:done], standard[:done])
        self.centre, self.whitener = centre[own], whitener[own, own]
        self.unit, self.for_draws = unit, for_draws
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        each = constraints.positive if self.for_draws and self.unit is None else constraints.real
        return constraints.independent(each, 1) if self.event_shape else each

    def log_prob(self, value: Any, intermediates: list | None = None) -> jax.Array:
        value = jnp.asarray(value) if self.event_shape else jnp.asarray(value)[..., None]
        coordinates = log(jnp.abs(value)) if self.unit is None else value / self.unit
        standard = self.offset + times(self.whitener, (coordinates - self.centre)[..., None, :])
        joint = shared_log_prior(self.squares + times(standard, standard), self.done + len(self.centre))
        jacobian = (coordinates if self.unit is None else log(self.unit)).sum(-1) if self.for_draws else 0
        return joint - shared_log_prior(self.squares, self.done) - jacobian

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        normal_key, width_key = jax.random.split(key)
        chi_square = jax.random.chisquare(width_key, SHARED_PRIOR_DF + self.done, (*sample_shape, 1))
        noise = jax.random.normal(normal_key, (*sample_shape, len(self.centre)))
        standard = noise * jnp.sqrt((SHARED_PRIOR_DF + self.squares) / chi_square)
        root = small_root(product(self.whitener.T, self.whitener))
        coordinates = self.centre + (standard - self.offset @ self.whitener @ root) @ root.T
        value = jnp.exp(coordinates) if self.unit is None else coordinates * self.unit
        return value.reshape(self.shape(sample_shape))


class Standardised(Distribution):
    """Of z, when `centre + curvature.colour(z)` is standard normal."""

    support = constraints.real_vector

    def __init__(self, centre: jax.Array, curvature: Curvature) -> None:
        self.centre, self.curvature = centre, curvature
        super().__init__(event_shape=centre.shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: list | None = None) -> jax.Array:
        effects = self.centre + jnp.vectorize(self.curvature.colour, signature="(n)->(n)")(value)
        return Normal(validate_args=False).log_prob(effects).sum(axis=-1) + self.curvature.log_volume()

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        effects = jax.random.normal(key, self.shape(sample_shape))
        return jnp.vectorize(self.curvature.whiten, signature="(n)->(n)")(effects - self.centre)
