"""One response, gene or guide, as a GLM whose cells are each unperturbed, perturbed, or a mixture of both.

Its parameters are the covariates' coefficients, its effect if it has one, and its log dispersion if free.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.models.glm_eiv.declaration import LOG_DISPERSION_SD, Kind, Readings
from countzoo.models.glm_eiv.derivatives import Tally, Terms, mixed, summed
from countzoo.models.priors.prior import Prior
from countzoo.numerics.newton import Derivatives, Minimum, minimise
from countzoo.results.table import LOG2


@dataclass(frozen=True)
class Response:
    readings: Readings
    kind: Kind
    offset: Array
    covariates: Array
    vagueness: Array
    tally: Tally
    has_effect: bool
    effect_prior: Prior | None = None
    """In log2, instead of the weak one."""

    @classmethod
    def of(
        cls, readings: Readings, kind: Kind, offset: Array, covariates: Array, vagueness: Array
    ) -> "Response":
        tally = Tally.of(readings["values"], counts=kind.likelihood.counts, weights=readings.get("weights"))
        return cls(readings, kind, offset, covariates, vagueness, tally, has_effect=not kind.zero_inflated)

    def plain(self) -> "Response":
        """The GLM that ignores the perturbation."""
        return replace(
            self, kind=replace(self.kind, zero_inflated=False), has_effect=False, effect_prior=None
        )

    @property
    def weights(self) -> Array:
        return self.readings.get("weights", jnp.ones_like(self.offset))

    @property
    def coefficients(self) -> int:
        return len(self.covariates) + self.has_effect

    @property
    def size(self) -> int:
        return self.coefficients + self.kind.free_dispersion

    @property
    def designs(self) -> list[Array]:
        """Of its parts. The first covariate is the intercept."""
        return [self.covariates] + [self.covariates[:1]] * (self.size - len(self.covariates))

    def dispersion(self, parameters: Array) -> Array:
        return jnp.exp(parameters[-1]) if self.kind.free_dispersion else self.readings["dispersion"]

    def eta(self, parameters: Array, perturbed: int | Array = 0) -> Array:
        eta = self.offset + parameters[: len(self.covariates)] @ self.covariates
        return eta + perturbed * parameters[self.coefficients - 1] if self.has_effect else eta

    def terms(self, parameters: Array, perturbed: int | Array = 0) -> Terms:
        """With the cells in the given state."""
        y, likelihood = self.readings["values"], self.kind.likelihood
        at = y, self.eta(parameters, perturbed), self.dispersion(parameters)
        slope, curvature = likelihood.by_eta(*at)
        reaches = [1, perturbed] if self.has_effect else [1]
        slopes = [reach * slope for reach in reaches]
        curvatures = [[reach * curvature] * (part + 1) for part, reach in enumerate(reaches)]
        if self.kind.free_dispersion:
            first, cross, second = likelihood.by_log_dispersion(*at)
            slopes.append(first)
            curvatures.append([*(reach * cross for reach in reaches), second])
        terms = Terms(likelihood.misfit(*at), slopes, curvatures)
        if "weights" in self.readings:
            terms = jax.tree.map(lambda term: self.weights * term, terms)
        if not self.kind.zero_inflated:
            return terms
        # An unperturbed cell can have no read. Unlike infinity, 1e300 vanishes under no weight.
        gated = jax.tree.map(lambda term: perturbed * term, terms)
        return gated._replace(misfit=gated.misfit + (1 - perturbed) * jnp.where(y > 0, 1e300, 0))

    def remainder(self, parameters: Array) -> Array:
        """What the misfits leave out of minus the log-likelihood."""
        return self.tally.sum(lambda y: self.kind.likelihood.remainder(y, self.dispersion(parameters)))

    def common(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The potential that no indicator changes, with its derivatives: the prior, and a free remainder."""
        is_coef = jnp.arange(self.size) < self.coefficients
        precision = (self.vagueness * jnp.where(is_coef, self.readings["coef_sd"], LOG_DISPERSION_SD)) ** -2
        departure = parameters - jnp.where(is_coef, 0, jnp.log(self.readings["dispersion"]))
        value, slope, curvature = (precision * departure**2).sum() / 2, precision * departure, precision
        if self.effect_prior:
            log_prob, last = self.effect_prior.distribution().log_prob, self.coefficients - 1
            chosen, first, second = _expansion(lambda effect: -log_prob(effect / LOG2), parameters[last])
            value += chosen - precision[last] * parameters[last] ** 2 / 2
            slope, curvature = slope.at[last].set(first), curvature.at[last].set(second)
        if self.kind.free_dispersion:
            remainder, first, second = self.tally.sum(
                lambda y: _expansion(lambda s: self.kind.likelihood.remainder(y, jnp.exp(s)), parameters[-1])
            )
            value, slope, curvature = (
                value + remainder,
                slope + ~is_coef * first,
                curvature + ~is_coef * second,
            )
        return value, slope, jnp.diag(curvature)

    def given(self, perturbed: int | Array) -> Derivatives:
        """The potential if each cell's state is known."""
        return lambda parameters: self._potential(parameters, self.terms(parameters, perturbed))

    def expected(self, membership: Array) -> Derivatives:
        """The M step's potential: a GLM with a weighted row for each cell in each state."""
        return lambda at: self._potential(at, mixed(self.terms(at, 0), self.terms(at, 1), membership))

    def relabelled(self, parameters: Array) -> Array:
        """The same two groups under each other's names."""
        last = self.coefficients - 1
        return parameters.at[0].add(parameters[last]).at[last].multiply(-1)

    def _potential(self, parameters: Array, terms: Terms) -> tuple[Array, Array, Array]:
        return jax.tree.map(jnp.add, summed(terms, self.designs), self.common(parameters))


def fit_glm(potential: Derivatives, start: Array) -> Minimum:
    return minimise(potential, start, tolerance=1e-8, max_iterations=60)


def _expansion(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """A function of a scalar, with its first and second derivative."""
    one = (jnp.ones_like(at),)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), one), (at,), one)
    return value, first, second
