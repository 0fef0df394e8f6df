"""The hand-written steps: the marginal for `laplace`, and Monte Carlo EM."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density

from countzoo.models.mixed.blocks import join
from countzoo.models.mixed.declaration import Priors, parameters
from countzoo.models.mixed.differences import by_differences
from countzoo.models.mixed.gene import Gene, Parameters
from countzoo.models.mixed.marginal import conditional_mode, integrated_misfit
from countzoo.numerics.linalg import times
from countzoo.numerics.negative_binomial import saturated_log_prob
from countzoo.numerics.noise import substream, uniform
from countzoo.numerics.special import log

Statistics = tuple[jax.Array, jax.Array]
"""The gradient and the Hessian of the part of the potential that depends on the effects."""

# A logistic proposal of this scale is close to the standard normal, with heavier tails than any target.
_PROPOSAL_SCALE = 0.58
_DENSE_AT_ONCE = 6
_LONGEST_STEP = 0.5


class Updates:
    """The missing data are the standardised effects, which say almost nothing about the parameters.

    So EM converges in a few steps, and Louis's information is not a small difference of two noisy terms.
    """

    def __init__(self, priors: Priors, **data: Any) -> None:
        self.gene = gene = Gene(**data)
        self._priors = priors
        _, columns, shears = gene.layout.shear_places.shape
        shapes = {"coef": len(gene.layout.fixed), "cv": (), "scale": columns}
        shapes |= {"shear": shears} if shears else {}
        shapes |= {} if gene.background_size is None else {"background": ()}
        _, self._sites = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})

    def at(self, position: jax.Array) -> Parameters:
        return Parameters(**self._sites(position))

    def without_effects(self, position: jax.Array) -> jax.Array:
        """The part of the potential that does not depend on the effects."""
        prior, _ = log_density(parameters, (self.gene, self._priors), {}, self._sites(position))
        return -prior - saturated_log_prob(self.gene.counts, self.at(position).dispersion).sum()

    def marginal(self, position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        mode = conditional_mode(self.gene, self.at(position))

        def potential(nearby: jax.Array) -> jax.Array:
            return self.without_effects(nearby) + integrated_misfit(self.gene, self.at(nearby), mode)

        return by_differences(potential)(position)

    def first_missing(self, position: jax.Array) -> jax.Array:
        return jnp.zeros(self.gene.layout.loadings(self.at(position)).size)

    def conditional(self, position: jax.Array) -> "Conditional":
        return Conditional(self, position)

    def m_step(self, position: jax.Array, statistics: Statistics) -> jax.Array:
        """One Newton step on the mean potential of the draws (Lange 1995), downhill and of bounded length."""
        _, gradient, hessian = by_differences(self.without_effects)(position)
        curvatures, axes = jnp.linalg.eigh(hessian + statistics[1])
        step = -times(axes, times(axes.T, gradient + statistics[0]) / jnp.abs(curvatures))
        return position + step * jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())


class Conditional:
    """The standardised effects given the counts, at one position."""

    def __init__(self, updates: Updates, position: jax.Array) -> None:
        self._gene, self._at = gene, at = updates.gene, updates.at(position)
        self._loadings = gene.layout.loadings(at)
        self._centre, self._curvature = gene.approximate_effects(at)
        _, self._gradient, self._hessian = by_differences(updates.without_effects)(position)

        def with_effects(nearby: jax.Array, standardised: jax.Array) -> jax.Array:
            at = updates.at(nearby)
            centre, curvature = gene.approximate_effects(at)
            effects = centre + curvature.colour(standardised)
            misfit = gene.misfit(at, gene.fixed_part(at) + gene.layout.loadings(at).predict(effects))
            return misfit.sum() + times(effects, effects) / 2 - curvature.log_volume()

        # Traced once, for both `score` and `statistics`.
        self.statistics = jax.jit(
            lambda missing: by_differences(lambda nearby: with_effects(nearby, missing))(position)[1:]
        )

    def score(self, missing: jax.Array) -> jax.Array:
        return self._gradient + self.statistics(missing)[0]

    def information(self, statistics: Statistics) -> jax.Array:
        return self._hessian + statistics[1]

    def draw(self, missing: jax.Array, stream: jax.Array) -> jax.Array:
        """A sweep of Metropolis within Gibbs, with proposals that do not depend on the present state."""
        chance = uniform(substream(stream, 0), missing.shape)
        local, dense = self._loadings.split(missing)
        new_local, new_dense = self._loadings.split(_PROPOSAL_SCALE * log(chance / (1 - chance)))
        allowance = -log(uniform(substream(stream, 1), (len(local) + 1,)))

        # Given the dense effects the levels are independent, so each is accepted or refused on its own.
        rise = self._energies(new_local, dense)[:-1] - self._energies(local, dense)[:-1]
        local = jnp.where((rise < allowance[:-1])[:, None], new_local, local)
        if len(dense):
            chosen = uniform(substream(stream, 2), dense.shape) < _DENSE_AT_ONCE / len(dense)
            new_dense = jnp.where(chosen, new_dense, dense)
            rise = (self._energies(local, new_dense) - self._energies(local, dense)).sum()
            dense = jnp.where(rise < allowance[-1], new_dense, dense)
        return join(local, dense)

    def _energies(self, local: jax.Array, dense: jax.Array) -> jax.Array:
        """-log(target / proposal), as a term for each level and a last one for the dense effects."""
        standardised, loadings = join(local, dense), self._loadings
        effects = self._centre + self._curvature.colour(standardised)
        misfit = self._gene.misfit(self._at, self._gene.fixed_part(self._at) + loadings.predict(effects))
        log_proposal = -2 * log(jnp.cosh(standardised / (2 * _PROPOSAL_SCALE)))
        by_level, of_dense = loadings.split(effects**2 / 2 + log_proposal)
        return jnp.append(loadings.level_sums(misfit) + by_level.sum(axis=1), of_dense.sum())
