"""A pair's hand-written steps: the weighted-GLM EM with Louis's information, Gibbs, and Monte Carlo EM.

A position is the gene's parameters, the guide's, and the logit of pi. The missing data are the indicators.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import logit

from countzoo.models.glm_eiv.declaration import Form, Readings
from countzoo.models.glm_eiv.response import Response
from countzoo.numerics.metropolis import newton_metropolis
from countzoo.numerics.newton import autodiff
from countzoo.numerics.noise import as_key, substream, uniform
from countzoo.numerics.special import log
from countzoo.updates import Expectation


class Pair:
    """Takes the declaration's arguments."""

    def __init__(
        self,
        gene: Readings,
        guide: Readings,
        forms: dict[str, Form],
        offsets: dict[str, Array],
        covariates: Array,
        vagueness: Array,
    ) -> None:
        self.gene = Response(gene, forms["gene"], offsets["gene"], covariates, vagueness)
        self.guide = Response(guide, forms["guide"], offsets["guide"], covariates, vagueness)
        self.responses = self.gene, self.guide
        self.cells, self.vagueness, self.largest_pi = (
            covariates.shape[1],
            vagueness,
            forms["guide"].largest_pi,
        )

    def split(self, position: Array) -> tuple[Array, Array]:
        return position[: self.gene.size], position[self.gene.size : -1]

    def join(self, gene: Array, guide: Array, pi: Array) -> Array:
        """With the labels exchanged if that is what keeps pi at most 1/2."""
        if not self.guide.form.zero_inflated:
            gene = jnp.where(pi > 0.5, self.gene.relabelled(gene), gene)
            guide = jnp.where(pi > 0.5, self.guide.relabelled(guide), guide)
            pi = jnp.minimum(pi, 1 - pi)
        return jnp.concatenate([gene, guide, logit(jnp.clip(pi / self.largest_pi, 1e-12, 1 - 1e-9))[None]])

    def conditional(self, position: Array) -> "Indicators":
        return Indicators(self, position)

    def e_step(self, position: Array) -> Expectation:
        """Louis's identity: the observed information is the complete one less the variance of the score."""
        cells = self.conditional(position)
        membership = cells.membership
        _, gradient, complete = cells.complete(membership)
        lost = cells.score_gap * (membership * (1 - membership)) @ cells.score_gap.T
        return Expectation(
            cells.prior_potential - cells.log_evidence(), gradient, complete - lost, membership
        )

    def m_step(self, position: Array, membership: Array) -> Array:
        gene, guide = (
            response.fit((1 - membership, membership), start).position
            for response, start in zip(self.responses, self.split(position), strict=True)
        )
        return self.join(gene, guide, membership.mean())

    def first_missing(self, position: Array) -> Array:
        return jnp.zeros(self.cells)

    def sweep(self, position: Array, stream: Array) -> Array:
        perturbed = self.conditional(position).draw(None, substream(stream, 0))
        gene, guide = (
            newton_metropolis(
                response.objective((1 - perturbed, perturbed)), start, substream(stream, number)
            )
            for number, response, start in zip((1, 2), self.responses, self.split(position), strict=True)
        )
        # Under the uniform prior pi is a truncated beta: an untruncated proposal is accepted if it fits.
        count = perturbed.sum()
        share = (
            jax.random.beta(as_key(substream(stream, 3)), 1 + count, 1 + self.cells - count) / self.largest_pi
        )
        return jnp.concatenate([gene, guide, jnp.where(share < 1, logit(share), position[-1])[None]])


class Indicators:
    """The cells' indicators given the data, at one position."""

    def __init__(self, pair: Pair, position: Array) -> None:
        self._pair, self._pi_logit, self._parameters = pair, position[-1:], pair.split(position)
        self._terms = [r.terms(own) for r, own in zip(pair.responses, self._parameters, strict=True)]
        gene, guide = self._terms
        log_priors = self._log_priors(self._pi_logit)
        self._log_joint = [log_priors[state] - gene[state].misfit - guide[state].misfit for state in (0, 1)]
        self.membership = jax.nn.sigmoid(self._log_joint[1] - self._log_joint[0])
        """Each cell's probability of being perturbed."""

        pi_gap = jax.grad(lambda pi_logit: -jnp.diff(self._log_priors(pi_logit))[0])(self._pi_logit)
        gaps = [terms[1].scores() - terms[0].scores() for terms in self._terms]
        self.score_gap = jnp.vstack([*gaps, jnp.full(pair.cells, pi_gap)])
        """How much each cell adds to the complete-data gradient by being perturbed."""
        self._mean_score = self.complete(self.membership)[1]
        priors = (r.prior_potential(own) for r, own in zip(pair.responses, self._parameters, strict=True))
        self.prior_potential = sum(priors, self._pi_prior_potential(self._pi_logit))

    def log_evidence(self) -> Array:
        """The log-likelihood with the indicators summed out, less the responses' constants."""
        likelier = jnp.maximum(self.membership, 1 - self.membership)
        return (jnp.maximum(*self._log_joint) - log(likelier)).sum()

    def complete(self, perturbed: Array) -> tuple[Array, Array, Array]:
        """The complete-data potential, its gradient and its Hessian, all linear in the indicators."""
        counts = jnp.array([self._pair.cells - perturbed.sum(), perturbed.sum()])
        blocks = [
            response.complete(parameters, terms, (1 - perturbed, perturbed))
            for response, parameters, terms in zip(
                self._pair.responses, self._parameters, self._terms, strict=True
            )
        ]
        of_pi = autodiff(
            lambda pi_logit: self._pi_prior_potential(pi_logit) - counts @ self._log_priors(pi_logit)
        )
        values, gradients, hessians = zip(*blocks, of_pi(self._pi_logit), strict=True)
        return sum(values), jnp.concatenate(gradients), block_diag(*hessians)

    def draw(self, missing: Array | None, stream: Array) -> Array:
        return (uniform(stream, self.membership.shape) < self.membership).astype(float)

    def score(self, perturbed: Array) -> Array:
        return self._mean_score + self.score_gap @ (perturbed - self.membership)

    def statistics(self, perturbed: Array) -> Array:
        return perturbed

    def information(self, perturbed: Array) -> Array:
        return self.complete(perturbed)[2]

    def _log_priors(self, pi_logit: Array) -> Array:
        """log(1 - pi) and log(pi)."""
        largest, rest = self._pair.largest_pi, jax.nn.sigmoid(-pi_logit)
        return jnp.log(jnp.concatenate([1 - largest + largest * rest, largest * jax.nn.sigmoid(pi_logit)]))

    def _pi_prior_potential(self, pi_logit: Array) -> Array:
        return -jax.scipy.stats.logistic.logpdf(pi_logit[0] / self._pair.vagueness)
