"""Markov steps for a gene's standardised effects, given its counts and its other parameters."""

import jax
import jax.numpy as jnp

from countzoo.models.mixed.blocks import join
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.numerics.noise import substream, uniform
from countzoo.numerics.special import log

# A logistic proposal of this scale is close to the standard normal, with heavier tails than any target.
_PROPOSAL_SCALE = 0.58
_DENSE_AT_ONCE = 6


class Sweeps:
    def __init__(self, gene: Gene, at: Parameters) -> None:
        self._gene, self._at, self._loadings = gene, at, gene.layout.loadings(at)
        self._centre, self._curvature = gene.approximate_effects(at)

    def effects(self, standardised: jax.Array) -> jax.Array:
        return self._centre + self._curvature.colour(standardised)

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
        effects = self.effects(standardised)
        misfit = self._gene.misfit(self._at, self._gene.fixed_part(self._at) + loadings.predict(effects))
        log_proposal = -2 * log(jnp.cosh(standardised / (2 * _PROPOSAL_SCALE)))
        by_level, of_dense = loadings.split(effects**2 / 2 + log_proposal)
        return jnp.append(loadings.local.sums(misfit) + by_level.sum(axis=1), of_dense.sum())
