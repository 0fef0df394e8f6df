"""A pair's hand-written steps: the weighted-GLM EM with Louis's information, Gibbs, and Monte Carlo EM.

A position is the gene's parameters, the guide's, and the logit of pi. The missing data are the indicators.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from countzoo.models.glm_eiv.declaration import RESPONSES, Kind, Readings
from countzoo.models.glm_eiv.indicators import Indicators, SampledIndicators
from countzoo.models.glm_eiv.response import Response, fit_glm
from countzoo.models.priors.prior import Prior
from countzoo.numerics.metropolis import newton_metropolis
from countzoo.numerics.noise import as_key, substream
from countzoo.protocol.updates import Expectation


class Pair:
    """Takes the declaration's arguments."""

    def __init__(
        self,
        gene: Readings,
        guide: Readings,
        kinds: dict[str, Kind],
        offsets: dict[str, Array],
        covariates: Array,
        vagueness: Array,
        effect_prior: Prior | None = None,
    ) -> None:
        weak = Response.of(gene, kinds["gene"], offsets["gene"], covariates, vagueness)
        self.gene = replace(weak, effect_prior=effect_prior)
        self.guide = Response.of(guide, kinds["guide"], offsets["guide"], covariates, vagueness)
        self.responses = self.gene, self.guide
        self.cells, self.largest_pi = covariates.shape[1], kinds["guide"].largest_pi

    def split(self, position: Array) -> tuple[Array, Array]:
        return position[: self.gene.size], position[self.gene.size : -1]

    def join(self, gene: Array, guide: Array, pi: Array) -> Array:
        """With the labels exchanged if that is what keeps pi at most 1/2."""
        if not self.guide.kind.zero_inflated:
            gene = jnp.where(pi > 0.5, self.gene.relabelled(gene), gene)
            guide = jnp.where(pi > 0.5, self.guide.relabelled(guide), guide)
            pi = jnp.minimum(pi, 1 - pi)
        return jnp.concatenate([gene, guide, logit(jnp.clip(pi / self.largest_pi, 1e-12, 1 - 1e-9))[None]])

    def sites(self, position: Array) -> dict[str, Array]:
        """The declaration's latent sites."""
        sites = {"pi_logit": position[-1]}
        for name, response, own in zip(RESPONSES, self.responses, self.split(position), strict=True):
            sites[f"{name}_coef"] = own[: response.coefficients]
            if response.kind.free_dispersion:
                sites[f"{name}_log_dispersion"] = own[-1]
        return sites

    def indicators(self, position: Array) -> Indicators:
        return Indicators(self.responses, self.split(position), position[-1])

    def e_step(self, position: Array) -> Expectation:
        cells = self.indicators(position)
        return Expectation(*cells.marginal(), cells.membership)

    def m_step(self, position: Array, membership: Array) -> Array:
        gene, guide = (
            fit_glm(response.expected(membership), start).position
            for response, start in zip(self.responses, self.split(position), strict=True)
        )
        is_flat = self.guide.vagueness > 1
        return self.join(gene, guide, jnp.where(is_flat, membership.mean(), self._pi_mode(membership.sum())))

    def _pi_mode(self, count: Array) -> Array:
        """On the logit scale, under the uniform prior: the maximum of

        (count + 1) log(pi) + (cells - count) log(1 - pi) + log(largest_pi - pi).
        """
        constant = (count + 1) * self.largest_pi
        linear = count + 2 + (self.cells + 1) * self.largest_pi
        return 2 * constant / (linear + jnp.sqrt(linear**2 - 4 * (self.cells + 2) * constant))

    def first_missing(self, position: Array) -> Array:
        return jnp.zeros(self.cells)

    def conditional(self, position: Array) -> SampledIndicators:
        return SampledIndicators(self.indicators(position))

    def sweep(self, position: Array, stream: Array) -> Array:
        perturbed = self.indicators(position).draw(substream(stream, 0))
        gene, guide = (
            newton_metropolis(response.given(perturbed), start, substream(stream, number))
            for number, response, start in zip((1, 2), self.responses, self.split(position), strict=True)
        )
        # Under the uniform prior pi is a truncated beta: an untruncated proposal is accepted if it fits.
        count, key = perturbed.sum(), as_key(substream(stream, 3))
        share = jax.random.beta(key, 1 + count, 1 + self.cells - count) / self.largest_pi
        return jnp.concatenate([gene, guide, jnp.where(share < 1, logit(share), position[-1])[None]])
