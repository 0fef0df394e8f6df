"""One gene of Poisson mash, under the fitted prior. For replicate t of condition r,

    counts[t, r] ~ Poisson(exp(offset[t, r] + shift[subgroup[r]] + beta[r] + sqrt(psi2) eta[t, r]))
    beta = loadings[component]' v + sqrt(diagonal[component]) e
    component ~ Categorical(weights),   v, e, eta ~ Normal(0, I)
    shift ~ Normal(0, 5^2),   log psi2 ~ Normal(noise_prior[0], noise_prior[1]^2)

The offset holds the size, the gene's estimated baseline and unwanted variation. With point estimates,
the shift is zero, and psi2 is given.

No sampler could move between components in terms of these, whose posteriors differ so much. So they
are written as each component's variational mean plus its spread times one shared `standard` vector: an exact
change of variables, with its Jacobian.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Categorical, Normal, Poisson, Unit

from countzoo.models.mash.marginal_likelihood import BASELINE_SD, Nuisance
from countzoo.models.mash.normal_approximation import Sites, condition_on
from countzoo.numerics.linalg import diagonal, times
from countzoo.numerics.special import log


class Effects(NamedTuple):
    """Each has an entry per component."""

    beta: Array
    theta: Array
    """All that is added to the offset."""
    log_prior: Array
    """With the Jacobian."""
    normals: Array
    """All latent values, on the scale on which their prior is Normal(0, I)."""


class Unknowns(NamedTuple):
    """What it takes to leave the baseline and psi2 unknown."""

    noise_prior: Array
    subgroups: Array
    nuisance: Nuisance
    """With an entry per component."""


def gene(
    counts: Array,
    offset: Array,
    psi2: Array,
    sites: Sites,
    weights: Array,
    loadings: Array,
    diagonals: Array,
    unknowns: Unknowns | None = None,
) -> None:
    size = standard_size(sites, loadings, unknowns)
    standard = numpyro.sample("standard", Normal(jnp.zeros(size)).to_event(1).mask(False))
    effects = effects_at(standard, psi2, sites, loadings, diagonals, unknowns)
    # The prior of `standard`, and then of the component given it, so that the rest is the likelihood alone.
    joint = jnp.log(weights) + effects.log_prior
    prior = Unit(jax.nn.logsumexp(joint))
    numpyro.sample("effects", prior, obs=jnp.empty(0), infer={"is_auxiliary": True, "is_prior": True})
    component = numpyro.sample("component", Categorical(logits=joint), infer={"enumerate": "parallel"})
    present = jnp.isfinite(offset)
    rate = jnp.exp(jnp.where(present, offset, 0) + effects.theta[component])
    numpyro.sample("all_counts", Poisson(rate, validate_args=False).mask(present).to_event(2), obs=counts)


def standard_size(sites: Sites, loadings: Array, unknowns: Unknowns | None) -> int:
    _, replicates, conditions = sites.precision.shape
    return (
        loadings.shape[1] + conditions * (1 + replicates) + (len(unknowns.subgroups) + 1 if unknowns else 0)
    )


def effects_at(
    standard: Array,
    psi2: Array,
    sites: Sites,
    loadings: Array,
    diagonals: Array,
    unknowns: Unknowns | None = None,
) -> Effects:
    if unknowns is None:
        return jax.vmap(partial(_given_noise, standard, psi2))(sites, loadings, diagonals)
    for_psi2, for_shift, rest = jnp.split(standard, [1, 1 + len(unknowns.subgroups)])

    def of_component(nuisance: Nuisance, sites: Sites, loadings: Array, own: Array) -> Effects:
        log_psi2 = nuisance.log_psi2 + nuisance.log_psi2_sd * for_psi2[0]
        shift = nuisance.shift + times(nuisance.shift_root, for_shift)
        added = times(unknowns.subgroups.T, shift)
        shifted = Sites(sites.precision, sites.linear - sites.precision * added)
        beta, theta, log_prior, normals = _given_noise(rest, jnp.exp(log_psi2), shifted, loadings, own)
        log_prior += (
            Normal(*unknowns.noise_prior).log_prob(log_psi2) + Normal(0, BASELINE_SD).log_prob(shift).sum()
        )
        log_jacobian = log(nuisance.log_psi2_sd) + log(diagonal(nuisance.shift_root)).sum()
        typical, spread = unknowns.noise_prior
        normals = jnp.r_[(log_psi2 - typical) / spread, shift / BASELINE_SD, normals]
        return Effects(beta, theta + added, log_prior + log_jacobian, normals)

    return jax.vmap(of_component)(unknowns.nuisance, sites, loadings, diagonals)


def _given_noise(standard: Array, psi2: Array, sites: Sites, loadings: Array, own: Array) -> Effects:
    rank, conditions = loadings.shape
    for_v, for_e, for_eta = jnp.split(standard, [rank, rank + conditions])
    normal, passed = condition_on(sites, psi2, loadings, own), 1 / (1 + psi2 * sites.precision)
    v = normal.factor_mean + times(normal.factor_root, for_v)
    shared = times(loadings.T, v)
    e = (
        normal.kept * jnp.sqrt(own) * (normal.linear - normal.precision * shared)
        + jnp.sqrt(normal.kept) * for_e
    )
    beta = shared + jnp.sqrt(own) * e
    eta = passed * jnp.sqrt(psi2) * (sites.linear - sites.precision * beta) + jnp.sqrt(
        passed
    ) * for_eta.reshape(passed.shape)
    log_jacobian = log(diagonal(normal.factor_root)).sum() + (log(normal.kept).sum() + log(passed).sum()) / 2
    log_prior = sum(Normal().log_prob(part).sum() for part in (v, e, eta))
    return Effects(beta, beta + jnp.sqrt(psi2) * eta, log_prior + log_jacobian, jnp.r_[v, e, eta.ravel()])
