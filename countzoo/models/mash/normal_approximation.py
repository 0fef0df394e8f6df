"""One gene's normal approximation under one component of the prior, in time linear in the conditions.

    theta = beta + eta,   beta = loadings' v + diagonal^(1/2) e
    eta ~ Normal(0, psi2),   v, e ~ Normal(0, I)

The best normal approximation replaces each count's likelihood by a normal *site* in theta, with precision
a = E exp(offset + theta). Given the sites, eta, e and v are integrated out in turn; only v needs a matrix.
Counts are replicates x conditions; an offset of -inf marks a place without a count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.numerics.linalg import diagonal, inverse_root, product, times
from countzoo.numerics.special import log
from countzoo.numerics.trees import Tree

SUMS = ("elbo", "unsettled", "baseline_slope", "baseline_information", "psi2_slope", "psi2_information")
"""The results of `approximate` that add up over independent conditions."""
MOST_SWEEPS = 100


class Sites(NamedTuple):
    """exp(linear * theta - precision * theta^2 / 2)"""

    precision: Array
    linear: Array


class Normal(NamedTuple):
    """The posterior given the sites."""

    precision: Array
    linear: Array
    """The sites' on beta, once eta is integrated out."""
    kept: Array
    """The share of `loadings' v` that is left in the mean of beta."""
    factor_mean: Array
    factor_root: Array
    beta_mean: Array
    beta_spread: Array
    """The covariance of beta is spread' spread + diag(diagonal * kept)."""
    mean: Array
    variance: Array
    """Of theta."""


def condition_on(
    sites: Sites, psi2: Array, loadings: Array, own: Array, scale: Array | float = 1.0
) -> Normal:
    """The prior of beta has the covariance scale loadings' loadings + diag(own).

    The scale is kept apart, so that loadings which a block's pairs share make one product of matrices.
    """
    passed = 1 / (1 + psi2 * sites.precision)
    precision, linear = (sites.precision * passed).sum(axis=0), (sites.linear * passed).sum(axis=0)
    kept = 1 / (1 + own * precision)
    weighted = loadings * (scale * precision * kept)
    if len(loadings) == 1:
        root = jax.lax.rsqrt(1 + times(weighted, loadings))[None]
        whitened = jnp.sqrt(scale) * root * loadings
    else:
        root = inverse_root(jnp.eye(len(loadings)) + weighted @ loadings.T)
        whitened = (jnp.sqrt(scale) * root.T) @ loadings
    score = times(whitened, linear * kept)
    beta, spread = kept * (times(whitened.T, score) + own * linear), whitened * kept
    variance = passed**2 * ((spread**2).sum(axis=0) + own * kept) + psi2 * passed
    mean = passed * (beta + psi2 * sites.linear)
    return Normal(precision, linear, kept, times(root, score), root, beta, spread, mean, variance)


class Counts(NamedTuple):
    """A gene's, and the steps by which their sites are found. A site is kept as its centre and log rate."""

    counts: Array
    present: Array
    offset: Array
    """With the baseline."""

    @classmethod
    def of(cls, pair: Tree) -> "Counts":
        present = jnp.isfinite(pair["offset"])
        offset = jnp.where(present, pair["offset"], 0) + times(pair["subgroups"].T, pair["baseline"])
        return cls(pair["counts"], present, offset)

    @property
    def log_ratios(self) -> Array:
        return log(self.counts + 0.5) - self.offset

    @property
    def rough_precision(self) -> Array:
        return (self.counts + jnp.exp(self.offset)) / 2 + 0.1

    def start(self, prior_variance: Array) -> tuple[Array, Array]:
        """Each count shrunk as if it were alone."""
        passed = 1 / (1 + prior_variance * self.rough_precision)
        centre = (1 - passed) * self.log_ratios
        return centre, self.offset + centre + prior_variance * passed / 2

    def sites(self, centre: Array, log_rate: Array) -> Sites:
        rate = jnp.where(self.present, jnp.exp(log_rate), 0)
        return Sites(rate, self.counts - rate + rate * centre)

    def log_rate(self, found: Normal) -> Array:
        return self.offset + found.mean + found.variance / 2

    def elbo(self, sites: Sites, psi2: Array, found: Normal) -> Array:
        """Less sum(log counts!)."""
        rate = jnp.where(self.present, jnp.exp(self.log_rate(found)), 0)
        log_determinant = (
            log(1 + psi2 * sites.precision).sum()
            - log(found.kept).sum()
            - 2 * log(diagonal(found.factor_root)).sum()
        )
        pull = residuals(sites, found)[0]
        divergence = ((pull * found.mean - sites.precision * found.variance).sum() + log_determinant) / 2
        return (self.counts * (self.offset + found.mean) - rate).sum() - divergence


def residuals(sites: Sites, found: Normal) -> tuple[Array, Array]:
    """The prior's precision times the mean of theta (at the optimum, counts - rate), and its variance."""
    return sites.linear - sites.precision * found.mean, sites.precision * (
        1 - sites.precision * found.variance
    )


def baseline_information(found: Normal, subgroups: Array) -> Array:
    explained = times((found.beta_spread * found.precision)[:, None], subgroups)
    return jnp.diag(times(subgroups, found.precision * found.kept)) - product(explained.T, explained)


def approximate(pair: Tree, shared: Tree) -> Tree:
    """The kernel: the ELBO of a gene and a component, and what the M steps need.

    Sweeps end once one has a squared size, in standard errors, below `settled`. A last one leaves far less.
    """
    pair = shared | pair
    gene, psi2, subgroups = Counts.of(pair), pair["psi2"], pair["subgroups"]
    loadings, scale, own = pair["loadings"], pair["scale"], pair["scale"] * pair["diagonal"]

    def sweep(carried: Tree) -> Tree:
        centre, log_rate, previous, damping, sweeps = carried
        sites = gene.sites(centre, log_rate)
        found = condition_on(sites, psi2, loadings, own, scale)
        step = gene.log_rate(found) - log_rate
        change = ((sites.precision + gene.present) * step**2).sum()
        # With few counts and a wide prior, the rates and the variances can chase each other.
        damping = jnp.where(change < previous / 2, damping, jnp.maximum(0.7 * damping, 0.2))
        share = damping * 3 / jnp.maximum(jnp.abs(step), 3)
        return centre + share * (found.mean - centre), log_rate + share * step, change, damping, sweeps + 1

    centre, log_rate, change, _, _ = jax.lax.while_loop(
        lambda carried: (carried[2] > pair["settled"]) & (carried[4] < MOST_SWEEPS),
        sweep,
        (*gene.start(psi2 + own + scale * (loadings**2).sum(axis=0)), jnp.array(jnp.inf), jnp.array(1.0), 0),
    )
    sites = gene.sites(centre, log_rate)
    found = condition_on(sites, psi2, loadings, own, scale)
    pull, information = residuals(sites, found)
    return {
        "elbo": gene.elbo(sites, psi2, found),
        "unsettled": jnp.where(change <= pair["settled"], 0.0, 1.0),
        "site_precision": sites.precision,
        "site_linear": sites.linear,
        "precision": found.precision,
        "linear": found.linear,
        "factor_mean": found.factor_mean,
        "factor_root": found.factor_root,
        "beta_mean": found.beta_mean,
        "beta_spread": found.beta_spread,
        "own_variance": own * found.kept,
        "pull": pull,
        "information": information,
        "baseline_slope": times(subgroups, pull.sum(axis=0)),
        "baseline_information": baseline_information(found, subgroups),
        "psi2_slope": (pull**2 - information).sum() / 2,
        "psi2_information": (information**2).sum() / 2,
    }
