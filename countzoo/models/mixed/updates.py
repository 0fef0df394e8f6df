"""The hand-written steps: the marginal for `laplace`, and Monte Carlo EM."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.models.mixed.declaration import Priors
from countzoo.models.mixed.finite_differences import Expansion, expand, total
from countzoo.models.mixed.likelihood import Parameters
from countzoo.models.mixed.marginal import Integral
from countzoo.models.mixed.pooled import PooledGene, as_gene
from countzoo.models.mixed.positions import Positions
from countzoo.models.mixed.sweeps import Sweeps
from countzoo.numerics.linalg import inverse_root, times
from countzoo.numerics.newton import newton_step

Statistics = tuple[jax.Array, jax.Array]
"""The gradient and the Hessian of the potential, at given standardised effects."""

_LONGEST_STEP = 0.5
_DAMPINGS = np.r_[0, 4.0 ** np.arange(-3, 8)]
_DISPERSION_SITES = ("cv", "dispersion")


class Updates:
    """The missing data are the standardised effects, which say almost nothing about the parameters.

    So EM converges in a few steps, and Louis's information is not a small difference of two noisy terms.
    """

    def __init__(self, priors: Priors, **data: Any) -> None:
        self.gene, self._restricted = as_gene(**data), priors.restricted
        self._positions = Positions(self.gene, priors)
        self.at, names = self._positions.at, self._positions.names
        self._all, self._dispersion = np.ones(len(names), bool), np.isin(names, _DISPERSION_SITES)

    def expand(
        self, term: Callable[[Parameters], jax.Array], position: jax.Array, reads: np.ndarray | None = None
    ) -> Expansion:
        return expand(lambda nearby: term(self.at(nearby)), position, self._all if reads is None else reads)

    def without_effects(self, position: jax.Array) -> Expansion:
        """The part of the potential that does not depend on the effects."""
        gene = self.gene
        terms = [
            expand(self._positions.potential, position, self._all),
            self.expand(lambda at: -gene.best_log_likelihood(at), position, self._dispersion),
        ]
        if isinstance(gene, PooledGene):
            terms.append(self.expand(gene.misfit_within, position))
        if self._restricted:
            terms.append(
                self.expand(lambda at: -gene.restriction(at), position, self._positions.names != "coef")
            )
        return total(*terms)

    def marginal(self, position: jax.Array) -> Expansion:
        integral = Integral(self.gene, self.at(position))
        return total(
            self.without_effects(position),
            self.expand(integral.at_fitted_means, position, self._dispersion),
            self.expand(integral.remainder, position),
        )

    def first_missing(self, position: jax.Array) -> jax.Array:
        return jnp.zeros(self.gene.layout.loadings(self.at(position)).size)

    def conditional(self, position: jax.Array) -> "Conditional":
        return Conditional(self, position)

    def m_step(self, position: jax.Array, statistics: Statistics) -> jax.Array:
        """One Newton step on the mean potential of the draws (Lange 1995), downhill and of bounded length."""
        gradient, hessian = statistics
        scales = jnp.eye(len(position)) * jnp.abs(hessian)
        definite = jax.vmap(lambda share: jnp.isfinite(inverse_root(hessian + share * scales).sum()))(
            _DAMPINGS
        )
        # Twice the least damping that would do keeps the matrix well away from singular.
        damping = 2 * jnp.where(definite, _DAMPINGS, _DAMPINGS[-1]).min()
        step, _, _ = newton_step(gradient, hessian + damping * scales)
        return position + step * jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())


class Conditional(Sweeps):
    """The standardised effects given the counts, at one position."""

    def __init__(self, updates: Updates, position: jax.Array) -> None:
        super().__init__(gene := updates.gene, updates.at(position))
        without_effects = updates.without_effects(position)

        def statistics(standardised: jax.Array) -> Statistics:
            def with_effects(nearby: Parameters) -> jax.Array:
                centre, curvature = gene.approximate_effects(nearby)
                effects = centre + curvature.colour(standardised)
                misfit = gene.misfit(nearby, gene.predictor(nearby, effects))
                return misfit.sum() + times(effects, effects) / 2 - curvature.log_volume()

            return total(without_effects, updates.expand(with_effects, position))[1:]

        # Traced once, for both `score` and `statistics`.
        self.statistics = jax.jit(statistics)

    def score(self, missing: jax.Array) -> jax.Array:
        return self.statistics(missing)[0]

    def information(self, statistics: Statistics) -> jax.Array:
        return statistics[1]
