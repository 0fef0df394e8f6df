"""One gene's data, and the arithmetic that its declaration and the hand-written steps share.

A level's effects are u = L v, where L is the Cholesky factor of their covariance and v is standard normal.
Functions here take v, since its curvature stays positive definite when a variance is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from countzoo.models.mixed.blocks import Curvature, Loadings
from countzoo.numerics.linalg import times
from countzoo.numerics.negative_binomial import half_deviance
from countzoo.numerics.special import log

LEAST_DISPERSION = 1e-8


class Parameters(NamedTuple):
    """The declaration's sites other than the effects."""

    coef: jax.Array
    cv: jax.Array
    """The square root of the dispersion."""
    scale: jax.Array
    """The diagonal of L."""
    shear: jax.Array | None = None
    """The entries of L below its diagonal, if any effects are correlated."""
    background: jax.Array | None = None

    @property
    def dispersion(self) -> jax.Array:
        return self.cv**2 + LEAST_DISPERSION


class Slopes(NamedTuple):
    """Derivatives of each count's negative log-likelihood by its linear predictor."""

    first: jax.Array
    second: jax.Array
    weight: jax.Array
    """`second` without the term of mean zero by which a background can make it negative."""
    expected: jax.Array
    """The mean of `second`."""


class Layout(NamedTuple):
    """The design, which all genes share."""

    fixed: jax.Array
    """Coefficients x samples."""
    columns: tuple[jax.Array, ...]
    """For each grouping factor, its columns x samples."""
    members: tuple[jax.Array, ...]
    """For each grouping factor, its levels x samples."""
    shear_places: jax.Array
    """Columns x columns x shears: 1 at each one's place in L."""
    precision: jax.Array
    """Of the coefficients' prior."""

    def cholesky(self, at: Parameters) -> jax.Array:
        """L, for the columns of all factors together."""
        return jnp.eye(len(at.scale)) * at.scale + (
            0 if at.shear is None else times(self.shear_places, at.shear)
        )

    def factor_choleskys(self, at: Parameters) -> list[jax.Array]:
        whole, blocks = self.cholesky(at), []
        for size in map(len, self.columns):
            blocks.append(whole[:size, :size])
            whole = whole[size:, size:]
        return blocks

    def loadings(self, at: Parameters) -> Loadings:
        local, *others = (
            (cholesky[..., None] * columns[:, None]).sum(axis=0)
            for cholesky, columns in zip(self.factor_choleskys(at), self.columns, strict=True)
        )
        dense = [
            (members[:, None] * scaled).reshape(-1, local.shape[1])
            for members, scaled in zip(self.members[1:], others, strict=True)
        ]
        return Loadings(self.members[0], local, jnp.concatenate([local[:0], *dense]))

    def by_factor(self, effects: jax.Array) -> list[jax.Array]:
        """A vector of effects as levels x columns for each grouping factor."""
        tables = []
        for members, columns in zip(self.members, self.columns, strict=True):
            count = len(members) * len(columns)
            tables.append(effects[:count].reshape(len(members), -1))
            effects = effects[count:]
        return tables

    def group_effects(self, at: Parameters, effects: jax.Array) -> jax.Array:
        """u, from v."""
        tables = zip(self.factor_choleskys(at), self.by_factor(effects), strict=True)
        return jnp.concatenate([times(cholesky, table[:, None]).ravel() for cholesky, table in tables])

    def with_coefficients(self, at: Parameters, weights: jax.Array) -> tuple[Loadings, Curvature]:
        """For the effects and the coefficients together, the coefficients coming last."""
        members, local, dense = self.loadings(at)
        loadings = Loadings(members, local, jnp.concatenate([dense, self.fixed]))
        precision = jax.scipy.linalg.block_diag(jnp.eye(len(dense)), self.precision)
        return loadings, Curvature(loadings, weights, precision)


class Gene(NamedTuple):
    layout: Layout
    counts: jax.Array
    log_size: jax.Array
    anchor: jax.Array
    """A linear predictor near the fitted one, about which the likelihood is approximated."""
    background_size: jax.Array | None = None

    def fixed_part(self, at: Parameters) -> jax.Array:
        return times(self.layout.fixed.T, at.coef)

    def log_mean(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        if self.background_size is None:
            return self.log_size + predictor
        return log(self.mean(at, predictor))

    def mean(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        signal = jnp.exp(self.log_size + predictor)
        if self.background_size is None or at.background is None:
            return signal
        return signal + self.background_size * at.background

    def misfit(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        """Each count's negative log-likelihood, less the part that does not depend on its mean."""
        return half_deviance(self.counts, self.log_mean(at, predictor), at.dispersion)

    def slopes(self, at: Parameters, predictor: jax.Array) -> Slopes:
        mean = self.mean(at, predictor)
        signal_share = 1 if self.background_size is None else jnp.exp(self.log_size + predictor) / mean
        damped = 1 / (1 + at.dispersion * mean)
        first = signal_share * (mean - self.counts) * damped
        expected = signal_share**2 * mean * damped
        weight = expected * (1 + at.dispersion * self.counts) * damped
        return Slopes(first, weight + (1 - signal_share) * first, weight, expected)

    def approximate_effects(self, at: Parameters) -> tuple[jax.Array, Curvature]:
        """The mean and precision of v given the counts, if the log-likelihood were quadratic."""
        loadings, slopes = self.layout.loadings(at), self.slopes(at, self.anchor)
        curvature = Curvature(loadings, slopes.weight)
        pull = slopes.weight * (self.anchor - self.fixed_part(at)) - slopes.first
        return curvature.solve(loadings.collect(pull)), curvature

    def coef_root(self, at: Parameters) -> jax.Array:
        """A triangular root of the coefficients' covariance, were the variances and the dispersion known."""
        _, curvature = self.layout.with_coefficients(at, self.slopes(at, self.anchor).expected)
        return curvature.dense_root[-len(at.coef) :, -len(at.coef) :]
