"""One gene of a mixed model, in natural logs.

    counts_j ~ NB(mean mu_j, variance mu_j + cv^2 mu_j^2)
    mu_j = size_j exp(x_j' coef + z_j' u)  [+ background_size_j * background,  background ~ Normal(1, sd)]
    u = L v for each level of each grouping factor,   v ~ Normal(0, I)
    (log cv, log diag L, the rest of L over its diagonal) ~ multivariate t, learnt from all genes

The user's priors replace that t: `dispersion` is then a site, or `variance` and `partial_correlation` are.

The sampled site is not v but `standardised`: v less the mean of a normal approximation to its conditional
distribution, over that approximation's root. The change of variables is exact whatever the approximation is
worth. It is the centred form where a level's data are strong and the non-centred one where they are weak.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax.typing import ArrayLike
from numpyro.distributions import (
    Beta,
    Distribution,
    FoldedDistribution,
    ImproperUniform,
    LogNormal,
    Normal,
    StudentT,
    TransformedDistribution,
    Unit,
    constraints,
    transforms,
)

from countzoo.models.geomx.priors import CentredNormal, HeavyTailed
from countzoo.models.mixed.blocks import small_root
from countzoo.models.mixed.distributions import SharedPrior, Standardised, without_dispersion
from countzoo.models.mixed.likelihood import Gene, Layout, Parameters
from countzoo.models.mixed.pooled import PooledGene, as_gene
from countzoo.models.priors.contrasts import OnContrasts
from countzoo.models.priors.prior import Prior
from countzoo.numerics.linalg import diagonal, product, times
from countzoo.numerics.negative_binomial import NegativeBinomial

INTEGRATED = "standardised"


class InverseWishart(NamedTuple):
    """log density = -sum_i power_i log |L_ii| - trace(scale (L L')^-1) / 2, for all terms together."""

    power: Any
    scale: Any

    def log_density(self, cholesky: jax.Array) -> jax.Array:
        root = small_root(cholesky @ cholesky.T)
        return (
            -times(self.power, jnp.log(jnp.abs(diagonal(cholesky)))) - (root * (self.scale @ root)).sum() / 2
        )


class OnVariances(NamedTuple):
    prior: Prior
    """Of each random effect's variance, in the user's columns and in log2."""
    to_internal: Any


class BackgroundPriors(NamedTuple):
    sd: ArrayLike
    spread_sd: ArrayLike
    """Of a weak prior on L. Under a background a level may be any way down, so the data do not bound L."""


class Priors(NamedTuple):
    bayesian: bool
    restricted: bool
    """Whether the likelihood allows for the coefficients being estimated, as REML does."""
    wishart: InverseWishart | None
    background: BackgroundPriors | None
    wide_share: Any = None
    """Under heavy tails, the probability that the prior on the contrasts is the wider one."""
    effect: OnContrasts | None = None
    dispersion: Prior | None = None
    variance: OnVariances | None = None


def mixed_gene(
    priors: Priors, counts: jax.Array | None, fitted_counts: jax.Array | None = None, **data: Any
) -> None:
    """With `fitted_counts` to standardise the effects by, `counts` may be others, or None to draw them."""
    gene = as_gene(counts=counts if fitted_counts is None else fitted_counts, **data)
    at = parameters(gene, priors)

    centre, curvature = gene.approximate_effects(at)
    effects = centre + curvature.colour(numpyro.sample(INTEGRATED, Standardised(centre, curvature)))
    numpyro.deterministic("effects", gene.layout.loadings(at).scaled(effects))
    if isinstance(gene, PooledGene):
        numpyro.factor("counts", gene.log_likelihood(at, gene.predictor(at, effects)))
    else:
        observe(gene, at, effects, counts)


def observe(gene: Gene, at: Parameters, effects: jax.Array, counts: jax.Array | None) -> None:
    log_mean = gene.log_mean(at, gene.predictor(at, effects))
    with numpyro.plate("sample", len(log_mean)):
        numpyro.sample("counts", NegativeBinomial(log_mean, at.dispersion), obs=counts)


def parameters(gene: Gene, priors: Priors) -> Parameters:
    """The sites that are not integrated out, with all of their prior."""
    at = parameter_sites(gene, priors)
    if priors.wishart:
        _weigh("covariance_prior", priors.wishart.log_density(gene.layout.cholesky(at)))
    if priors.restricted:
        _weigh("restriction", gene.restriction(at))
    return at


def parameter_sites(gene: Gene, priors: Priors) -> Parameters:
    coef = numpyro.sample("coef", _coef_prior(gene, priors))
    shared = None
    if gene.spread_centre is not None and gene.spread_whitener is not None:
        learnt = gene.spread_centre, gene.spread_whitener
        learnt = without_dispersion(*learnt) if priors.dispersion else learnt
        shared = partial(SharedPrior, *learnt, for_draws=priors.bayesian)

    if priors.dispersion:
        cv = numpyro.sample("dispersion", priors.dispersion.distribution()) ** 0.5
        cv, earlier = numpyro.deterministic("cv", cv), []
    else:
        # To a maximiser cv and L are free real numbers, which makes a variance of zero an ordinary point.
        unshared = LogNormal(jnp.log(0.25), 1.0) if priors.bayesian else _flat()
        cv = numpyro.sample("cv", shared([], ()) if shared else unshared)
        earlier = [cv]

    layout = gene.layout
    _, columns, shears = layout.shear_places.shape
    if priors.variance:
        scale, shear = _from_variances(layout, priors.variance)
    elif shared:
        scale, shear = numpyro.sample("scale", shared(earlier, (columns,))), None
        if shears:
            shear = numpyro.sample("shear", shared([*earlier, scale], (shears,), layout.shear_scales(scale)))
    else:
        scale = numpyro.sample("scale", _unshared(priors, columns, is_diagonal=True))
        shear = numpyro.sample("shear", _unshared(priors, shears, is_diagonal=False)) if shears else None

    at = Parameters(coef, cv, scale, shear)
    if priors.background:
        at = at._replace(background=numpyro.sample("background", Normal(1.0, priors.background.sd)))
    return at


def _coef_prior(gene: Gene, priors: Priors) -> Distribution:
    if priors.effect:
        return priors.effect.distribution()
    share = priors.wide_share
    return CentredNormal(gene.precision) if share is None else HeavyTailed(gene.precision, share)


def _unshared(priors: Priors, size: int, *, is_diagonal: bool) -> Distribution:
    """Of entries of L."""
    positive = is_diagonal and priors.bayesian
    if priors.bayesian and not priors.wishart:
        entries = StudentT(4.0, jnp.zeros(size))
        return (FoldedDistribution(entries) if positive else entries).to_event(1)
    if priors.background and not priors.wishart:
        return Normal(jnp.zeros(size), priors.background.spread_sd).to_event(1)
    return _flat(size, support=constraints.positive if positive else constraints.real)


def _from_variances(layout: Layout, given: OnVariances) -> tuple[jax.Array, jax.Array | None]:
    """The diagonal of L and the rest. Every correlation matrix of a term is as likely as any other."""
    places = layout.shear_places
    variance = numpyro.sample("variance", given.prior.distribution().expand([len(places)]).to_event(1))
    root = jnp.eye(len(places))
    if correlated := places.shape[2] > 0:
        # These betas make it so (Lewandowski, Kurowicka and Joe 2009).
        shape = (1 + layout.shear_scales(places.sum(axis=(0, 2)))) / 2
        stretched = transforms.AffineTransform(-1.0, 2.0, constraints.unit_interval)
        each = TransformedDistribution(Beta(shape, shape), stretched)
        partials = times(places, numpyro.sample("partial_correlation", each.to_event(1)))
        root = (root + partials) * jnp.sqrt(jnp.cumprod(1 - partials**2, axis=1) / (1 - partials**2))
    root = product(given.to_internal, jnp.sqrt(variance)[:, None] * root)
    covariance = product(root, root.T)
    cholesky = product(covariance, small_root(covariance))
    scale, shear = diagonal(cholesky), (places * cholesky[..., None]).sum(axis=(0, 1))
    return numpyro.deterministic("scale", scale), numpyro.deterministic(
        "shear", shear
    ) if correlated else None


def _flat(*shape: int, support: constraints.Constraint = constraints.real) -> Distribution:
    return ImproperUniform(support, (), shape, validate_args=False)


def _weigh(name: str, log_density: jax.Array) -> None:
    """A term of the prior: unlike `numpyro.factor`, it is kept out of the pointwise log-likelihood."""
    numpyro.sample(name, Unit(log_density), obs=jnp.empty(0), infer={"is_auxiliary": True, "is_prior": True})
