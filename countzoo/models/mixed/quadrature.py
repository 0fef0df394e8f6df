"""A gene's fit at a fixed set of dispersions and variances, over which their posterior can be averaged.

The points are in the coordinates of `Layout.coordinates` or, under Bayesian priors, in those of a position
without its coefficients. They are a centre plus a root times standard points, which are evenly spread
logistic quantiles: wider than a standard normal, and with heavier tails.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density
from scipy.special import softmax

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.declaration import Priors, parameters
from countzoo.models.mixed.likelihood import Gene, Layout, Parameters
from countzoo.models.mixed.pooled import as_gene
from countzoo.models.mixed.positions import Positions
from countzoo.numerics.linalg import times
from countzoo.numerics.special import log
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_LOGISTIC_SCALE = 0.7
_NEWTON_STEPS = 3
_LONGEST_MOVE = 1.0


class Points(NamedTuple):
    """Each is genes x points, and then has its own axes."""

    log_weight: np.ndarray
    """The log posterior over the density of the points, less a constant; -inf where the fit overflowed."""
    coordinates: np.ndarray
    at: Parameters
    coef_root: np.ndarray

    def finite_fits(self) -> tuple[np.ndarray, np.ndarray]:
        """`coef` and its root. A point without weight may have overflowed, or have a singular covariance."""
        counts = normalised(self.log_weight) > 0
        coef = np.where(counts[..., None], self.at.coef, 0)
        return coef, np.where(counts[..., None, None], self.coef_root, np.eye(coef.shape[-1]))


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 in each gene, the negligible ones being zero; NaN if it failed at every point."""
    with np.errstate(invalid="ignore"):
        weights = softmax(log_weight, axis=1)
    return weights * (weights > 1e-12)


def fit_at_points(
    layout: Layout,
    priors: Priors,
    units: Arrays,
    centre: np.ndarray,
    root: np.ndarray,
    reduce: Callable[[Points], Tree],
    *,
    staggered: bool = False,
    stand_in: tuple[np.ndarray, np.ndarray] | None = None,
) -> Tree:
    """What `reduce` makes of each block of genes.

    If `staggered`, each gene's points are shifted, so that the errors cancel in a sum over genes. Unless the
    coefficients' prior is normal about zero, it needs a `stand_in`: a precision, and that times a mean.
    """
    genes, dimensions = centre.shape
    cube = _even_points(64 if layout.spread_count == 2 else 128, dimensions)
    shifts = np.random.default_rng(0).random(centre.shape) if staggered else np.zeros((genes, dimensions))
    shared = {"layout": layout, "priors": priors._replace(restricted=False), "cube": cube}
    return map_units(_fit_gene, (units, centre, root, shifts, stand_in), shared, widest=32, reduce=reduce)


def _even_points(count: int, dimensions: int) -> np.ndarray:
    """In the unit cube: a Latin hypercube in the order of an irrational rotation for each axis."""
    turns = np.r_[1 / count, (5**0.5 - 1) / 2, 2 ** (np.arange(1, dimensions - 1) / (dimensions - 1))]
    ranks = (np.arange(count)[:, None] * turns % 1).argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / count


def _fit_gene(unit: Tree, shared: Tree) -> Points:
    data, centre, root, shift, stand_in = unit
    gene, size = as_gene(shared["layout"], **data), len(shared["layout"].fixed)
    precision, pull = stand_in or (gene.precision, jnp.zeros(size))
    parameters_at, log_prior = _in_coordinates(gene, shared["priors"])

    def fit(coordinates: jax.Array) -> Tree:
        """Laplace's approximation to the integral over the effects and the coefficients together."""
        at = parameters_at(coordinates)
        whole_pull = pull + gene.beyond_predictor(at)[1]

        def newton(predictor: jax.Array, _: None) -> Tree:
            slopes = gene.slopes(at, predictor)
            loadings, curvature = replace(gene, precision=precision).with_coefficients(at, slopes.weight)
            of_counts = loadings.collect(slopes.weight * predictor - slopes.first)
            solution = curvature.solve(of_counts + jnp.pad(whole_pull, (len(of_counts) - size, 0)))
            move = loadings.predict(solution) - predictor
            found = predictor + move, solution, curvature.log_volume(), curvature.dense_root[-size:, -size:]
            return predictor + move * jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max()), found

        _, steps = jax.lax.scan(newton, gene.anchor, length=_NEWTON_STEPS)
        predictor, solution, log_volume, coef_root = (each[-1] for each in steps)
        at, effects = at._replace(coef=solution[-size:]), solution[:-size]
        value = (
            gene.log_likelihood(at, predictor)
            + log_prior(coordinates, at)
            - times(effects, effects) / 2
            + log_volume
        )
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), coordinates, at, coef_root

    chances = (shared["cube"] + shift) % 1
    standard = _LOGISTIC_SCALE * log(chances / (1 - chances))
    log_posterior, *rest = jax.lax.map(fit, centre + times(root, standard[:, None]))
    return Points(log_posterior - log(chances * (1 - chances)).sum(axis=1), *rest)


def _in_coordinates(gene: Gene, priors: Priors) -> tuple[Callable[..., Parameters], Callable[..., jax.Array]]:
    """A point's parameters; and its log prior, given also those parameters with their coefficients."""
    if not priors.bayesian:
        return gene.layout.parameters, lambda _, at: log_density(
            parameters, (gene, priors), {}, at._asdict()
        )[0]
    positions = Positions(gene, priors)
    first = list(positions.names).index("coef")

    def position(coordinates: jax.Array, coef: jax.Array) -> jax.Array:
        return jnp.concatenate([coordinates[:first], coef, coordinates[first:]])

    return (
        lambda coordinates: positions.at(position(coordinates, jnp.zeros(len(gene.layout.fixed)))),
        lambda coordinates, at: -positions.potential(position(coordinates, at.coef)),
    )
