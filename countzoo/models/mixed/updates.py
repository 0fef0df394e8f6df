"""The hand-written steps: the marginal for `laplace`, and Monte Carlo EM."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density

from countzoo.models.mixed.blocks import join
from countzoo.models.mixed.declaration import Priors, parameters
from countzoo.models.mixed.finite_differences import Expansion, expand, total
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.models.mixed.marginal import Integral
from countzoo.numerics.linalg import inverse_root, times
from countzoo.numerics.negative_binomial import saturated_log_prob
from countzoo.numerics.newton import newton_step
from countzoo.numerics.noise import substream, uniform
from countzoo.numerics.special import log

Statistics = tuple[jax.Array, jax.Array]
"""The gradient and the Hessian of the potential, at given standardised effects."""

# A logistic proposal of this scale is close to the standard normal, with heavier tails than any target.
_PROPOSAL_SCALE = 0.58
_DENSE_AT_ONCE = 6
_LONGEST_STEP = 0.5
_DAMPINGS = np.r_[0, 4.0 ** np.arange(-3, 8)]
_ALL_SITES = Parameters._fields


class Updates:
    """The missing data are the standardised effects, which say almost nothing about the parameters.

    So EM converges in a few steps, and Louis's information is not a small difference of two noisy terms.
    """

    def __init__(self, priors: Priors, **data: Any) -> None:
        self.gene = gene = Gene(**data)
        self._priors = priors
        _, columns, shears = gene.layout.shear_places.shape
        shapes: dict[str, tuple[int, ...]] = {
            "coef": (len(gene.layout.fixed),),
            "cv": (),
            "scale": (columns,),
        }
        shapes |= {"shear": (shears,)} if shears else {}
        shapes |= {} if gene.background_size is None else {"background": ()}
        _, self._sites = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})
        self._names = np.array([name for name in sorted(shapes) for _ in np.ndindex(shapes[name])])

    def at(self, position: jax.Array) -> Parameters:
        return Parameters(**self._sites(position))

    def expand(
        self, term: Callable[[Parameters], jax.Array], position: jax.Array, reads: Sequence[str] = _ALL_SITES
    ) -> Expansion:
        return expand(lambda nearby: term(self.at(nearby)), position, np.isin(self._names, reads))

    def without_effects(self, position: jax.Array) -> Expansion:
        """The part of the potential that does not depend on the effects."""
        gene, unrestricted = self.gene, self._priors._replace(restricted=False)
        terms = [
            self.expand(
                lambda at: -log_density(parameters, (gene, unrestricted), {}, at._asdict())[0], position
            ),
            self.expand(lambda at: -saturated_log_prob(gene.counts, at.dispersion).sum(), position, ["cv"]),
        ]
        if self._priors.restricted:
            reads = [name for name in _ALL_SITES if name != "coef"]
            terms.append(self.expand(lambda at: -gene.restriction(at), position, reads))
        return total(*terms)

    def marginal(self, position: jax.Array) -> Expansion:
        integral = Integral(self.gene, self.at(position))
        return total(
            self.without_effects(position),
            self.expand(integral.at_fitted_means, position, ["cv"]),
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


class Conditional:
    """The standardised effects given the counts, at one position."""

    def __init__(self, updates: Updates, position: jax.Array) -> None:
        self._gene, self._at = gene, at = updates.gene, updates.at(position)
        self._loadings = gene.layout.loadings(at)
        self._centre, self._curvature = gene.approximate_effects(at)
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
        return jnp.append(loadings.local.sums(misfit) + by_level.sum(axis=1), of_dense.sum())
