"""One gene-target pair of GLM-EIV. For each cell i,

    perturbed_i ~ Bernoulli(pi)
    gene_i  ~ likelihood(offset_i + x_i' gene_coef  + gene_effect  * perturbed_i)
    guide_i ~ likelihood(offset_i + x_i' guide_coef + guide_effect * perturbed_i)    with background reads
    guide_i ~ likelihood(offset_i + x_i' guide_coef) if perturbed_i, else 0          when zero-inflated

A response's effect is the last of its coefficients. With background reads the two groups could exchange
their labels, so pi is at most 1/2. The priors are weak; `vagueness` widens them until they are flat.
An `effect_prior`, which is in log2, replaces that of the gene's effect. In a comparison with controls the
gene has `weights`: each cell's probability of carrying the target or a control, and nothing else.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.distributions import Bernoulli, Distribution, Logistic, Normal, constraints

from countzoo.models.glm_eiv.likelihoods import Gated, Likelihood, Weighted
from countzoo.models.priors.prior import Prior
from countzoo.results.table import LOG2

RESPONSES = ("gene", "guide")
FLAT = 500.0
"""The vagueness of the likelihood backends."""
COEF_SD, LOG_DISPERSION_SD = 20.0, 3.0

Readings = dict[str, jax.Array]
"""One response's `values`, the `coef_sd` of its prior, and its `dispersion` or that prior's median."""


@dataclass(frozen=True)
class Kind:
    """How a response is modelled."""

    likelihood: Likelihood
    free_dispersion: bool
    zero_inflated: bool = False

    @property
    def largest_pi(self) -> float:
        return 1.0 if self.zero_inflated else 0.5


def pair(
    gene: Readings,
    guide: Readings,
    kinds: dict[str, Kind],
    offsets: dict[str, jax.Array],
    covariates: jax.Array,
    vagueness: jax.Array,
    effect_prior: Prior | None = None,
) -> None:
    """`covariates` is coefficients x cells."""

    def parameters(name: str, readings: Readings) -> tuple[jax.Array, jax.Array]:
        size = len(covariates) + (not kinds[name].zero_inflated)
        weak = Normal(jnp.zeros(size), vagueness * readings["coef_sd"])
        chosen = effect_prior if name == "gene" else None
        coef = numpyro.sample(
            f"{name}_coef", WithEffect(weak, chosen.distribution()) if chosen else weak.to_event(1)
        )
        if not kinds[name].free_dispersion:
            return coef, readings["dispersion"]
        prior = Normal(jnp.log(readings["dispersion"]), vagueness * LOG_DISPERSION_SD)
        return coef, jnp.exp(numpyro.sample(f"{name}_log_dispersion", prior))

    def response(name: str, coef: jax.Array, dispersion: jax.Array, perturbed: jax.Array) -> Distribution:
        likelihood, eta = kinds[name].likelihood, offsets[name] + coef[: len(covariates)] @ covariates
        if kinds[name].zero_inflated:
            return Gated(likelihood.distribution(eta, dispersion), perturbed)
        return likelihood.distribution(eta + coef[-1] * perturbed, dispersion)

    # At a vagueness of 1, pi is uniform.
    pi_logit = numpyro.sample("pi_logit", Logistic(0, vagueness))
    pi = numpyro.deterministic("pi", kinds["guide"].largest_pi * jax.nn.sigmoid(pi_logit))
    gene_parameters, guide_parameters = parameters("gene", gene), parameters("guide", guide)
    with numpyro.plate("cell", covariates.shape[1]):
        perturbed = numpyro.sample("perturbed", Bernoulli(pi), infer={"enumerate": "parallel"})
        expression = response("gene", *gene_parameters, perturbed)
        if "weights" in gene:
            expression = Weighted(expression, gene["weights"]).mask(gene["weights"] > 0)
        numpyro.sample("gene", expression, obs=gene["values"])
        numpyro.sample("guide", response("guide", *guide_parameters, perturbed), obs=guide["values"])


@functools.wraps(pair)
def pair_with_counts(counts: Readings | None, gene: Readings, guide: Readings, **shared: Any) -> None:
    # As in the other models, the observations are the one argument `counts`, which None leaves to be drawn.
    values: dict[str, Any] = counts or dict.fromkeys(RESPONSES)
    pair(gene | {"values": values["gene"]}, guide | {"values": values["guide"]}, **shared)


def gene_given_states(perturbed: jax.Array, **arguments: Any) -> None:
    """The gene alone, in cells that are known to be perturbed or not."""
    with handlers.block(hide=["perturbed", "guide"]), handlers.substitute(data={"perturbed": perturbed}):
        pair(**arguments)


class WithEffect(Distribution):
    """Independent coefficients, of which the last has a prior of its own, in log2."""

    support = constraints.real_vector
    pytree_data_fields = ("weak", "effect")

    def __init__(self, weak: Distribution, effect: Distribution) -> None:
        self.weak, self.effect = weak, effect
        super().__init__(event_shape=weak.batch_shape, validate_args=False)

    def log_prob(self, value: jax.Array, intermediates: list | None = None) -> jax.Array:
        of_effect = self.effect.log_prob(value[..., -1] / LOG2) - jnp.log(LOG2)
        return self.weak.log_prob(value)[..., :-1].sum(axis=-1) + of_effect

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        weak_key, effect_key = jax.random.split(key)
        effect = LOG2 * self.effect.sample(effect_key, sample_shape)
        return jnp.asarray(self.weak.sample(weak_key, sample_shape)).at[..., -1].set(effect)
