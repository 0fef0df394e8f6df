"""One gene under one component, with its baseline and the variance of its noise integrated out.

    baseline ~ Normal(the gene's estimate, 5^2),   log psi2 ~ Normal(noise_prior[0], noise_prior[1]^2)

The baseline's shift joins theta in the normal approximation. log psi2 is integrated by Laplace's method,
around the component's own mode: so the null may answer a gene's spread with more noise, at the prior's price.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.models.mash.normal_approximation import (
    MOST_SWEEPS,
    Counts,
    Normal,
    Sites,
    baseline_information,
    condition_on,
    residuals,
)
from countzoo.numerics.linalg import diagonal, inverse_root, product, times
from countzoo.numerics.special import log
from countzoo.numerics.trees import Tree

BASELINE_SD = 5.0
"""Nearly flat. Under a wider prior, the sweeps of a subgroup without reads would not settle."""
_HIGHEST_START = 6
"""In the prior's sds."""


class Nuisance(NamedTuple):
    """The normal approximations of the baseline's shift in each subgroup, and of log psi2."""

    shift: Array
    shift_root: Array
    log_psi2: Array
    log_psi2_sd: Array


def integrate(pair: Tree, shared: Tree) -> Tree:
    """The kernel: as `approximate`, for a gene that has a `noise_prior`."""
    pair = shared | pair
    gene, subgroups, (typical, spread) = Counts.of(pair), pair["subgroups"], pair["noise_prior"]
    loadings, scale, own = pair["loadings"], pair["scale"], pair["scale"] * pair["diagonal"]

    def posterior(sites: Sites, log_psi2: Array) -> tuple[Normal, Nuisance, Array]:
        """Also the slope in log psi2."""
        psi2 = jnp.exp(log_psi2)
        passed = 1 / (1 + psi2 * sites.precision)
        found = condition_on(sites, psi2, loadings, own, scale)
        found, shift, root = _with_free_baseline(found, passed, own, subgroups)
        pull, information = residuals(sites, found)
        slope = psi2 * (pull**2 - information).sum() / 2 - (log_psi2 - typical) / spread**2
        # The expected curvature alone would overshoot where the residuals are large.
        expected, seen = ((values * sites.precision * passed).sum() for values in (information, pull**2))
        sd = jax.lax.rsqrt(psi2**2 * jnp.maximum(expected, seen) / 2 + 1 / spread**2)
        return found, Nuisance(shift, root, log_psi2, sd), slope

    def sweep(carried: Tree) -> Tree:
        centre, log_rate, log_psi2, previous, damping, sweeps = carried
        sites = gene.sites(centre, log_rate)
        found, nuisance, slope = posterior(sites, log_psi2)
        step, noise_step = gene.log_rate(found) - log_rate, slope * nuisance.log_psi2_sd**2
        change = ((sites.precision + gene.present) * step**2).sum() + slope * noise_step
        damping = jnp.where(change < previous, damping, jnp.maximum(0.7 * damping, 0.2))
        share = damping * 3 / jnp.maximum(jnp.abs(step), 3)
        return (
            centre + share * (found.mean - centre),
            log_rate + share * step,
            log_psi2 + damping * noise_step.clip(-1.5, 1.5),
            change,
            damping,
            sweeps + 1,
        )

    # From above, as a wide prior can have a second mode where the counts cannot see the noise at all.
    excess = (gene.present * (gene.log_ratios**2 - 1 / gene.rough_precision)).sum() / gene.present.sum()
    first = log(jnp.maximum(excess, 1e-30)).clip(typical, typical + _HIGHEST_START * spread)
    prior_variance = jnp.exp(first) + own + scale * (loadings**2).sum(axis=0)
    centre, log_rate, log_psi2, change, _, _ = jax.lax.while_loop(
        lambda carried: (carried[3] > pair["settled"]) & (carried[5] < MOST_SWEEPS),
        sweep,
        (*gene.start(prior_variance), first, jnp.array(jnp.inf), jnp.array(1.0), 0),
    )
    sites = gene.sites(centre, log_rate)
    found, nuisance, _ = posterior(sites, log_psi2)
    of_baseline = log(diagonal(nuisance.shift_root) / BASELINE_SD).sum()
    of_noise = log(nuisance.log_psi2_sd / spread) - ((log_psi2 - typical) / spread) ** 2 / 2
    return nuisance._asdict() | {
        "elbo": gene.elbo(sites, jnp.exp(log_psi2), found) + of_baseline + of_noise,
        "unsettled": jnp.where(change <= pair["settled"], 0.0, 1.0),
        "site_precision": sites.precision,
        "site_linear": sites.linear,
        "beta_mean": found.beta_mean,
        "beta_spread": found.beta_spread,
        "own_variance": own * found.kept,
    }


def _with_free_baseline(
    found: Normal, passed: Array, own: Array, subgroups: Array
) -> tuple[Normal, Array, Array]:
    """The posterior in which theta includes the baseline's shift; and that shift's mean and root."""
    information = baseline_information(found, subgroups) + jnp.eye(len(subgroups)) / BASELINE_SD**2
    root = jax.lax.rsqrt(information) if len(subgroups) == 1 else inverse_root(information)
    score = times(root.T, times(subgroups, found.linear - found.precision * found.beta_mean))
    # Each row is a shift by one sd, and how far beta gives way to it.
    shifts = product(root.T, subgroups)
    pulled = shifts * found.precision
    yielded = (
        -product(times(pulled[:, None], found.beta_spread), found.beta_spread) - pulled * own * found.kept
    )
    net = shifts + yielded
    found = found._replace(
        beta_mean=found.beta_mean + times(yielded.T, score),
        beta_spread=jnp.vstack([yielded, found.beta_spread]),
        mean=found.mean + passed * times(net.T, score),
        variance=found.variance + passed**2 * (net**2).sum(axis=0),
    )
    return found, times(root, score), root
