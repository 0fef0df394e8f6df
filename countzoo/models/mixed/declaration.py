"""One gene of a mixed model, in natural logs.

    counts_j ~ NB(mean mu_j, variance mu_j + cv^2 mu_j^2)
    mu_j = size_j exp(x_j' coef + z_j' u)  [+ background_size_j * background,  background ~ Normal(1, sd)]
    u = L v for each level of each grouping factor,   v ~ Normal(0, I)
    (log cv, log diag L, the rest of L over its diagonal) ~ multivariate t, learnt from all genes

The sampled site is not v but `standardised`: v less the mean of a normal approximation to its conditional
distribution, over that approximation's root. The change of variables is exact whatever the approximation is
worth. It is the centred form where a level's data are strong and the non-centred one where they are weak.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    FoldedDistribution,
    ImproperUniform,
    LogNormal,
    Normal,
    StudentT,
    Unit,
    constraints,
)

from countzoo.models.geomx.priors import CentredNormal, HeavyTailed
from countzoo.models.mixed.blocks import small_root
from countzoo.models.mixed.likelihood import Gene, Parameters
from countzoo.numerics.linalg import diagonal, times
from countzoo.numerics.negative_binomial import NegativeBinomial

INTEGRATED = "standardised"
SHARED_PRIOR_DF = 10


class InverseWishart(NamedTuple):
    """log density = -sum_i power_i log |L_ii| - trace(scale (L L')^-1) / 2, for all terms together."""

    power: Any
    scale: Any

    def log_density(self, cholesky: jax.Array) -> jax.Array:
        root = small_root(cholesky @ cholesky.T)
        return (
            -times(self.power, jnp.log(jnp.abs(diagonal(cholesky)))) - (root * (self.scale @ root)).sum() / 2
        )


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


def mixed_gene(priors: Priors, **data: Any) -> None:
    gene = Gene(**data)
    at = parameters(gene, priors)

    centre, curvature = gene.approximate_effects(at)
    effects = centre + curvature.colour(numpyro.sample(INTEGRATED, _flat(len(centre))))
    _weigh("effects_prior", Normal().log_prob(effects).sum() + curvature.log_volume())
    numpyro.deterministic("effects", gene.layout.loadings(at).scaled(effects))

    log_mean = gene.log_mean(at, gene.predictor(at, effects))
    with numpyro.plate("sample", len(gene.counts)):
        numpyro.sample("counts", NegativeBinomial(log_mean, at.dispersion), obs=gene.counts)


def parameters(gene: Gene, priors: Priors) -> Parameters:
    """The sites that are not integrated out."""
    layout, share = gene.layout, priors.wide_share
    coef = CentredNormal(gene.precision) if share is None else HeavyTailed(gene.precision, share)
    _, columns, shears = layout.shear_places.shape
    # To a maximiser these are free real numbers, which makes a variance of zero an ordinary point.
    cv, scale, shear = _flat(), _flat(columns), _flat(shears)
    shared = gene.spread_centre is not None
    if priors.bayesian:
        cv = _flat(support=constraints.positive) if shared else LogNormal(jnp.log(0.25), 1.0)
        scale = _flat(columns, support=constraints.positive)
    if priors.bayesian and not (shared or priors.wishart):
        scale = FoldedDistribution(StudentT(4.0, jnp.zeros(columns))).to_event(1)
        shear = StudentT(4.0, jnp.zeros(shears)).to_event(1)
    elif priors.background and not (shared or priors.wishart):
        scale, shear = (
            Normal(jnp.zeros(n), priors.background.spread_sd).to_event(1) for n in (columns, shears)
        )

    at = Parameters(
        coef=numpyro.sample("coef", coef),
        cv=numpyro.sample("cv", cv),
        scale=numpyro.sample("scale", scale),
        shear=numpyro.sample("shear", shear) if shears else None,
    )
    if priors.background:
        at = at._replace(background=numpyro.sample("background", Normal(1.0, priors.background.sd)))
    if shared:
        _weigh("shared_prior", _shared_prior(gene, at, jacobian=priors.bayesian))
    if priors.wishart:
        _weigh("covariance_prior", priors.wishart.log_density(layout.cholesky(at)))
    if priors.restricted:
        _weigh("restriction", gene.restriction(at))
    return at


def shared_log_prior(squared_distance: Any, size: int, log1p: Callable[[Any], Any] = jnp.log1p) -> Any:
    """A multivariate t's log density, less its constant."""
    return -(SHARED_PRIOR_DF + size) / 2 * log1p(squared_distance / SHARED_PRIOR_DF)


def _shared_prior(gene: Gene, at: Parameters, *, jacobian: bool) -> jax.Array:
    """Draws need the Jacobian from the coordinates to the sites. A mode is the coordinates' own."""
    assert gene.spread_centre is not None
    assert gene.spread_whitener is not None
    layout, size = gene.layout, gene.layout.spread_count
    standard = times(gene.spread_whitener, layout.coordinates(at)[:size] - gene.spread_centre)
    density = shared_log_prior(times(standard, standard), size)
    if not jacobian:
        return density
    return density - jnp.log(jnp.hstack([at.cv, at.scale, layout.shear_scales(at.scale)])).sum()


def _flat(*shape: int, support: constraints.Constraint = constraints.real) -> Distribution:
    return ImproperUniform(support, (), shape, validate_args=False)


def _weigh(name: str, log_density: jax.Array) -> None:
    """A term of the prior: unlike `numpyro.factor`, it is kept out of the pointwise log-likelihood."""
    numpyro.sample(name, Unit(log_density), obs=jnp.empty(0), infer={"is_auxiliary": True, "is_prior": True})
