"""Draws from a normal guide, corrected by importance resampling.

Under the shrinkage prior a posterior can have one mode at zero and another at the estimate. A normal guide
settles on one of them, and so would call a third too many genes. Proposals here come in equal numbers from
the guide, and from the likelihood's normal approximation under a narrow and under a wide prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpyro.infer.util import log_density

from countzoo.engine.chunks import map_units
from countzoo.models.nb_glm.priors import EffectPrior
from countzoo.models.rnaseq.glm import GLMFit
from countzoo.numerics.linalg import diagonal, inverse_root, times
from countzoo.numerics.noise import normal
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Problem

LEAST_ESS = 10
"""With fewer effective draws than this, a few proposals decide the summary, and it is withheld."""
RESAMPLED = (
    "The guide's draws were corrected by importance resampling before they were summarised, with further "
    "proposals at no effect and at each gene's own estimate."
)
_PROPOSALS = 400
_KEPT = 1000
_WIDENING = 1.5


def resampled_coef(
    problem: Problem, draws: Arrays, likelihood: GLMFit, prior: EffectPrior, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Genes x 1 x draws x coefficients, with both modes of the given blocks weighed; and their ESS."""
    typical = prior.typical_sizes
    tested = np.isin(np.arange(len(typical)), blocks)
    prior_sds = np.array(
        [np.where(tested, sd, typical) @ prior.blocks for sd in (prior.scales[:, 0], 2 * typical)]
    )
    units = {"data": problem.units, "draws": draws, "coef": likelihood.coef, "root": likelihood.root}
    shared = {"declaration": problem.declaration, "data": problem.shared, "prior_sds": prior_sds}
    return map_units(_resample, units, shared)


def _resample(unit: Tree, shared: Tree) -> Tree:
    """A point is the coefficients and then, if it is a parameter, the log dispersion."""
    size, dispersion = len(unit["coef"]), unit["draws"].get("dispersion")
    points = unit["draws"]["coef"].reshape(-1, size).astype(float)
    if dispersion is not None:
        points = jnp.column_stack([points, jnp.log(dispersion.ravel())])
    means, precisions = _proposals(points, unit["coef"], unit["root"], shared["prior_sds"])
    roots = jax.vmap(inverse_root)(precisions)
    noise = normal(jnp.uint64(0), (len(means), _PROPOSALS // 2, 1, points.shape[1]))
    proposed = (means[:, None] + times(roots[:, None], jnp.hstack([noise, -noise]))).reshape(
        -1, points.shape[1]
    )

    def log_weight(point: jax.Array) -> jax.Array:
        sites = {"coef": point[:size]} | ({} if dispersion is None else {"dispersion": jnp.exp(point[-1])})
        target = (
            log_density(shared["declaration"], (), unit["data"] | shared["data"], sites)[0]
            + point[size:].sum()
        )
        apart = point - means
        levels = -times(apart, times(precisions, apart[:, None])) / 2 - jnp.log(
            jax.vmap(diagonal)(roots)
        ).sum(1)
        return jnp.nan_to_num(target - jax.nn.logsumexp(levels), nan=-jnp.inf)

    shares = jax.nn.softmax(jax.vmap(log_weight)(proposed))
    chosen = jnp.searchsorted(shares.cumsum(), (jnp.arange(_KEPT) + 0.5) / _KEPT)
    return proposed[None, chosen, :size].astype(jnp.float32), jnp.nan_to_num(1 / (shares**2).sum())


def _proposals(points: jax.Array, estimate: jax.Array, root: jax.Array, prior_sds: jax.Array) -> Tree:
    """Three normal distributions' means and precisions."""

    def inverse(matrix: jax.Array) -> jax.Array:
        factor = inverse_root(matrix)
        return factor @ factor.T

    size, centre, spread = len(estimate), points.mean(axis=0), jnp.atleast_2d(jnp.cov(points.T))
    information = inverse(root @ root.T)
    means, precisions = [centre], [inverse(spread)]
    for sds in prior_sds:
        precision = information + jnp.diag(sds**-2)
        means.append(jnp.concatenate([inverse(precision) @ information @ estimate, centre[size:]]))
        precisions.append(block_diag(precision, 1 / spread[size:, size:] / _WIDENING) / _WIDENING)
    return jnp.stack(means), jnp.stack(precisions)
