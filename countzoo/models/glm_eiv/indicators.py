"""The cells' indicators given the data, at one position of a pair: the E step, exact or sampled."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from countzoo.models.glm_eiv.derivatives import Terms, joined, mixed, summed
from countzoo.models.glm_eiv.response import Response
from countzoo.numerics.noise import uniform
from countzoo.numerics.special import log


def sum_out(unperturbed: Array, perturbed: Array) -> tuple[Array, Array]:
    """From each cell's misfit in both states: its probability of the second, and the log-likelihood."""
    membership = jax.nn.sigmoid(unperturbed - perturbed)
    return membership, -(
        jnp.minimum(unperturbed, perturbed) + log(jnp.maximum(membership, 1 - membership))
    ).sum()


class Indicators:
    """`membership` is each cell's probability of being perturbed; `log_evidence` is the log-likelihood with
    the indicators summed out, less the responses' remainders."""

    def __init__(self, responses: Sequence[Response], parameters: Sequence[Array], pi_logit: Array) -> None:
        self._fits, guide = list(zip(responses, parameters, strict=True)), responses[-1]
        self._pi_logit, self._vagueness = pi_logit, guide.vagueness
        self._designs = [*(design for each in responses for design in each.designs), guide.covariates[:1]]
        self._sources = [
            [*(response.terms(own, state) for response, own in self._fits), prior]
            for state, prior in enumerate(_state_priors(pi_logit, guide.kind.largest_pi))
        ]
        self._low, self._high = map(joined, self._sources)
        self._gaps = [high - low for low, high in zip(self._low.slopes, self._high.slopes, strict=True)]
        self.membership, self.log_evidence = sum_out(self._low.misfit, self._high.misfit)

    def judged_by(self, response: int) -> tuple[Array, Array]:
        """The membership and the log evidence that one response alone gives."""
        return sum_out(*(terms[response].misfit + terms[-1].misfit for terms in self._sources))

    def marginal(self) -> tuple[Array, Array, Array]:
        """The potential with the indicators summed out, its gradient and its Hessian.

        Louis's identity: that Hessian is the expected complete-data one, less the variance of the score.
        """
        terms, doubt = mixed(self._low, self._high, self.membership), self.membership * (1 - self.membership)
        observed = [
            [complete - doubt * self._gaps[i] * self._gaps[j] for j, complete in enumerate(row)]
            for i, row in enumerate(terms.curvatures)
        ]
        return self._potential(Terms(-self.log_evidence, terms.slopes, observed))

    def complete(self, perturbed: Array) -> tuple[Array, Array, Array]:
        """The complete-data potential, which is linear in the indicators, with its derivatives."""
        return self._potential(mixed(self._low, self._high, perturbed))

    def score_gap(self) -> Array:
        """How much each cell adds to the complete-data gradient by being perturbed."""
        return jnp.vstack([design * gap for design, gap in zip(self._designs, self._gaps, strict=True)])

    def draw(self, stream: Array) -> Array:
        return (uniform(stream, self.membership.shape) < self.membership).astype(float)

    def _potential(self, terms: Terms) -> tuple[Array, Array, Array]:
        common = [*(response.common(own) for response, own in self._fits), self._pi_prior()]
        values, gradients, hessians = zip(*common, strict=True)
        value, gradient, hessian = summed(terms, self._designs)
        return value + sum(values), gradient + jnp.concatenate(gradients), hessian + block_diag(*hessians)

    def _pi_prior(self) -> tuple[Array, Array, Array]:
        """Minus the logistic log density, with its derivatives."""
        scaled = self._pi_logit / self._vagueness
        slope = jnp.tanh(scaled / 2)
        curvature = (1 - slope**2) / (2 * self._vagueness**2)
        return (
            -jax.scipy.stats.logistic.logpdf(scaled),
            (slope / self._vagueness)[None],
            curvature[None, None],
        )


def _state_priors(pi_logit: Array, largest_pi: float) -> tuple[Terms, Terms]:
    """-log(1 - pi) and -log(pi), with their derivatives by the logit of pi's share of its largest value."""
    share, rest = jax.nn.sigmoid(pi_logit), jax.nn.sigmoid(-pi_logit)
    pi, not_pi = largest_pi * share, 1 - largest_pi + largest_pi * rest
    slope = pi * rest / not_pi
    return (
        Terms(-jnp.log(not_pi), [slope], [[slope * (rest - share + slope)]]),
        Terms(-jnp.log(pi), [-rest], [[share * rest]]),
    )


class SampledIndicators:
    """The `Conditional` of Monte Carlo EM. What all draws share is worked out once."""

    def __init__(self, cells: Indicators) -> None:
        self._cells, self._gap = cells, cells.score_gap()
        self._mean_score = cells.complete(cells.membership)[1]

    def draw(self, missing: Array, stream: Array) -> Array:
        return self._cells.draw(stream)

    def score(self, perturbed: Array) -> Array:
        return self._mean_score + self._gap @ (perturbed - self._cells.membership)

    def statistics(self, perturbed: Array) -> Array:
        return perturbed

    def information(self, perturbed: Array) -> Array:
        return self._cells.complete(perturbed)[2]
