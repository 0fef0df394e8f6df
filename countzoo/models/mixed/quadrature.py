"""A gene's fit at a fixed set of dispersions and variances, over which their posterior can be averaged.

The points are in the coordinates of `Layout.coordinates`. They are a centre plus a root times standard
points, which are evenly spread logistic quantiles: wider than a standard normal, and with heavier tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density

from countzoo.engine.chunks import map_units
from countzoo.models.mixed.declaration import Priors, parameters
from countzoo.models.mixed.likelihood import Gene, Layout
from countzoo.numerics.linalg import times
from countzoo.numerics.negative_binomial import NegativeBinomial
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
    coef: np.ndarray
    coef_root: np.ndarray


def fit_at_points(
    layout: Layout,
    priors: Priors,
    units: Arrays,
    centre: np.ndarray,
    root: np.ndarray,
    reduce: Callable[[Points], Tree],
    *,
    staggered: bool = False,
) -> Tree:
    """What `reduce` makes of each block of genes.

    If `staggered`, each gene's points are shifted, so that the errors cancel in a sum over genes.
    """
    genes, dimensions = centre.shape
    cube = _even_points(64 if layout.spread_count == 2 else 128, dimensions)
    shifts = np.random.default_rng(0).random(centre.shape) if staggered else np.zeros((genes, dimensions))
    shared = {"layout": layout, "priors": priors._replace(restricted=False), "cube": cube}
    return map_units(_fit_gene, (units, centre, root, shifts), shared, widest=32, reduce=reduce)


def _even_points(count: int, dimensions: int) -> np.ndarray:
    """In the unit cube: a Latin hypercube in the order of an irrational rotation for each axis."""
    turns = np.r_[1 / count, (5**0.5 - 1) / 2, 2 ** (np.arange(1, dimensions - 1) / (dimensions - 1))]
    ranks = (np.arange(count)[:, None] * turns % 1).argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / count


def _fit_gene(unit: Tree, shared: Tree) -> Points:
    data, centre, root, shift = unit
    gene, size = Gene(shared["layout"], **data), len(shared["layout"].fixed)

    def fit(coordinates: jax.Array) -> Tree:
        """Laplace's approximation to the integral over the effects and the coefficients together."""
        at = gene.layout.parameters(coordinates)

        def newton(predictor: jax.Array, _: None) -> Tree:
            slopes = gene.slopes(at, predictor)
            loadings, curvature = gene.with_coefficients(at, slopes.weight)
            solution = curvature.solve(loadings.collect(slopes.weight * predictor - slopes.first))
            move = loadings.predict(solution) - predictor
            found = predictor + move, solution, curvature.log_volume(), curvature.dense_root[-size:, -size:]
            return predictor + move * jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max()), found

        _, steps = jax.lax.scan(newton, gene.anchor, length=_NEWTON_STEPS)
        predictor, solution, log_volume, coef_root = (each[-1] for each in steps)
        at, effects = at._replace(coef=solution[-size:]), solution[:-size]
        value = (
            NegativeBinomial(gene.log_mean(at, predictor), at.dispersion).log_prob(gene.counts).sum()
            + log_density(parameters, (gene, shared["priors"]), {}, at._asdict())[0]
            - times(effects, effects) / 2
            + log_volume
        )
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), coordinates, at.coef, coef_root

    chances = (shared["cube"] + shift) % 1
    standard = _LOGISTIC_SCALE * log(chances / (1 - chances))
    log_posterior, *rest = jax.lax.map(fit, centre + times(root, standard[:, None]))
    return Points(log_posterior - log(chances * (1 - chances)).sum(axis=1), *rest)
