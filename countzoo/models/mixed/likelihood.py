"""One gene's data, and the arithmetic that its declaration and the hand-written steps share.

A level's effects are u = L v, where L is the Cholesky factor of their covariance and v is standard normal.
Functions here take v, since its curvature stays positive definite when a variance is zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from countzoo.models.mixed.blocks import Curvature, Factor, Loadings
from countzoo.numerics.linalg import diagonal, times
from countzoo.numerics.negative_binomial import half_deviance, log_mean_derivatives, saturated_log_prob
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
    factors: tuple[Factor, ...]
    shear_places: jax.Array
    """Columns x columns x shears: 1 at each one's place in L."""

    @property
    def spread_count(self) -> int:
        """The parameters of the dispersion and of L."""
        return 1 + sum(self.shear_places.shape[1:])

    def coordinates(self, at: Parameters) -> jax.Array:
        """The sites but `coef`, without bounds or arbitrary signs.

        They are the logs of `cv` and `scale`, each shear over the scale of its column, and the background.
        """
        parts = [log(jnp.abs(jnp.hstack([at.cv, at.scale])))]
        parts += [] if at.shear is None else [at.shear / self.shear_scales(at.scale)]
        return jnp.hstack(parts + ([] if at.background is None else [at.background]))

    def parameters(self, coordinates: jax.Array) -> Parameters:
        """The inverse of `coordinates`, with coefficients of zero."""
        sds, rest = jnp.split(coordinates, [1 + len(self.shear_places)])
        shear, background = jnp.split(rest, [self.shear_places.shape[2]])
        cv, scale = jnp.exp(sds[0]), jnp.exp(sds[1:])
        return Parameters(
            jnp.zeros(len(self.fixed)),
            cv,
            scale,
            shear * self.shear_scales(scale) if len(shear) else None,
            background[0] if len(background) else None,
        )

    def shear_scales(self, scale: jax.Array) -> jax.Array:
        return times(self.shear_places.sum(axis=0).T, scale)

    def cholesky(self, at: Parameters) -> jax.Array:
        """L, for the columns of all factors together."""
        return jnp.eye(len(at.scale)) * at.scale + (
            0 if at.shear is None else times(self.shear_places, at.shear)
        )

    def loadings(self, at: Parameters) -> Loadings:
        (local, *others), whole = self.factors, self.cholesky(at)
        done = len(local.columns)
        local_cholesky, dense, dense_cholesky = whole[:done, :done], self.fixed[:0], jnp.eye(0)
        for factor in others:
            own = slice(done, done := done + len(factor.columns))
            dense = jnp.concatenate([dense, factor.written_out()])
            dense_cholesky = block_diag(dense_cholesky, jnp.kron(jnp.eye(factor.levels), whole[own, own]))
        return Loadings(local, dense, local_cholesky, dense_cholesky)

    def column_sums(self, effects: jax.Array) -> jax.Array:
        """A value for each effect, summed over the levels."""
        sums = []
        for factor in self.factors:
            sums.append(effects[: factor.size].reshape(factor.levels, -1).sum(axis=0))
            effects = effects[factor.size :]
        return jnp.concatenate(sums)


@dataclass(frozen=True)
class Gene:
    layout: Layout
    counts: jax.Array
    log_size: jax.Array
    precision: jax.Array
    """Of the coefficients' prior."""
    anchor: jax.Array
    """A linear predictor near the fitted one, about which the likelihood is approximated."""
    background_size: jax.Array | None = None
    spread_centre: jax.Array | None = None
    """With `spread_whitener`, the `VariancePrior` that the genes share, if they do."""
    spread_whitener: jax.Array | None = None

    def fixed_part(self, at: Parameters) -> jax.Array:
        return at.coef @ self.layout.fixed

    def predictor(self, at: Parameters, effects: jax.Array) -> jax.Array:
        return self.fixed_part(at) + self.layout.loadings(at).predict(effects)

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

    def best_log_likelihood(self, at: Parameters) -> jax.Array:
        """The part that `misfit` leaves out, of all counts together."""
        return saturated_log_prob(self.counts, at.dispersion).sum()

    def log_likelihood(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        return self.best_log_likelihood(at) - self.misfit(at, predictor).sum()

    def beyond_predictor(self, at: Parameters) -> tuple[jax.Array, jax.Array]:
        """What the counts say of the coefficients by another way: a precision, and that times a mean."""
        return jnp.zeros_like(self.precision), jnp.zeros_like(at.coef)

    def misfit_change(self, at: Parameters, before: jax.Array, after: jax.Array) -> jax.Array:
        """Between two close means, by the midpoint rule: exact to second order, without a logarithm."""
        middle = (before + after) / 2
        return (after - before) / middle * log_mean_derivatives(self.counts, middle, at.dispersion)[0]

    def slopes(self, at: Parameters, predictor: jax.Array) -> Slopes:
        mean = self.mean(at, predictor)
        first, second, expected = log_mean_derivatives(self.counts, mean, at.dispersion)
        share = 1 if self.background_size is None else jnp.exp(self.log_size + predictor) / mean
        weight = share**2 * second
        return Slopes(share * first, weight + share * (1 - share) * first, weight, share**2 * expected)

    def sizes(self) -> tuple[jax.Array, jax.Array]:
        """The number of samples, and their total size."""
        return jnp.array(len(self.counts)), jnp.exp(self.log_size).sum()

    def excess_spread(self, at: Parameters, predictor: jax.Array) -> jax.Array:
        """The squared residuals over their variances, in a weighted mean."""
        mean = self.mean(at, predictor)
        damped = 1 / (1 + at.dispersion * mean)
        return (((self.counts - mean) * damped) ** 2).sum() / (mean * damped).sum()

    def approximate_effects(self, at: Parameters) -> tuple[jax.Array, Curvature]:
        """The mean and precision of v given the counts, if the log-likelihood were quadratic."""
        loadings, slopes = self.layout.loadings(at), self.slopes(at, self.anchor)
        curvature = Curvature(loadings, slopes.weight)
        pull = slopes.weight * (self.anchor - self.fixed_part(at)) - slopes.first
        return curvature.solve(loadings.collect(pull)), curvature

    def with_coefficients(self, at: Parameters, weights: jax.Array) -> tuple[Loadings, Curvature]:
        """For the effects and the coefficients together, the coefficients coming last."""
        effects, fixed = self.layout.loadings(at), self.layout.fixed
        loadings = effects._replace(
            dense=jnp.concatenate([effects.dense, fixed]),
            dense_cholesky=block_diag(effects.dense_cholesky, jnp.eye(len(fixed))),
        )
        precision = block_diag(jnp.eye(len(effects.dense)), self.precision + self.beyond_predictor(at)[0])
        return loadings, Curvature(loadings, weights, precision)

    def coef_root(self, at: Parameters) -> jax.Array:
        """A triangular root of the coefficients' covariance, were the variances and the dispersion known."""
        _, curvature = self.with_coefficients(at, self.slopes(at, self.anchor).expected)
        return curvature.dense_root[-len(at.coef) :, -len(at.coef) :]

    def restriction(self, at: Parameters) -> jax.Array:
        """What REML adds to the log-likelihood: the volume of an integral over the coefficients."""
        return log(diagonal(self.coef_root(at))).sum()
