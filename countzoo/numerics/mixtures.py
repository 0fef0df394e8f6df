"""Mixtures of normals as a prior on effects: adaptive shrinkage (Stephens 2017), which may be off-centre."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from countzoo.numerics.linalg import times
from countzoo.numerics.special import logsumexp
from countzoo.numerics.subsample import evenly_by_rank

# Pseudo-observations on the first component, so that a tie between null and nearly null goes to the null.
NULL_BIAS = 9
OFF_CENTRE = 4
"""How many components `fit_mixture` places away from zero."""
_CANDIDATES = 60
_RELATIVE_SCALE = 1 / 3
"""An off-centre component's sd over its distance from zero, so that it cannot stand in for the null."""
_TRIAL_WEIGHTS = (0.01, 0.03, 0.1, 0.3)


class BlockMixture(Distribution):
    """A vector of independent blocks, each of which draws one normal component for all its elements.

    `blocks` is a 0/1 matrix of blocks x elements; `log_weights` and `scales` are blocks x components;
    `centres` is components x elements.
    """

    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("blocks", "log_weights", "scales", "centres")

    def __init__(
        self, blocks: jax.Array, log_weights: jax.Array, scales: jax.Array, centres: jax.Array
    ) -> None:
        self.blocks, self.log_weights, self.scales, self.centres = blocks, log_weights, scales, centres
        super().__init__(event_shape=blocks.shape[1:], validate_args=False)

    def log_prob(self, value: jax.Array, intermediates: list | None = None) -> jax.Array:
        squares = times(self.blocks[:, None], (value[..., None, None, :] - self.centres) ** 2)
        sizes = self.blocks.sum(axis=1, keepdims=True)
        normal = -squares / (2 * self.scales**2) - sizes * jnp.log(self.scales * math.sqrt(2 * math.pi))
        return logsumexp(self.log_weights + normal).sum(axis=-1)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        scale_key, normal_key = jax.random.split(key)
        chosen = jax.random.categorical(scale_key, self.log_weights, shape=(*sample_shape, len(self.blocks)))
        scales = jnp.asarray(self.scales)[jnp.arange(len(self.blocks)), chosen] @ self.blocks
        centres = (jnp.asarray(self.centres)[chosen] * self.blocks).sum(axis=-2)
        return centres + scales * jax.random.normal(normal_key, scales.shape)


class Mixture(NamedTuple):
    """Of Normal(centre, scale^2 I). The first component is the null."""

    weights: np.ndarray
    scales: np.ndarray
    centres: np.ndarray


def fit_mixture(
    estimates: np.ndarray,
    covariances: np.ndarray,
    scales: np.ndarray,
    multiplicity: np.ndarray | float = 1.0,
    off_centre: int = OFF_CENTRE,
) -> Mixture:
    """Components of these scales at zero, and then others, one by one, where they raise the likelihood most.

    Their centres are chosen among the units' own estimates, so a rotation of those only rotates the mixture.
    One that does not earn its parameters by the BIC is replaced by the widest at zero, which keeps the shape.
    """
    (units, size), widest = estimates.shape, len(scales) - 1
    candidates = _candidates(estimates, covariances)
    places = np.vstack([np.zeros((len(scales), size)), candidates])
    widths = np.r_[scales, _RELATIVE_SCALE * np.linalg.norm(candidates, axis=1)]
    log_likelihoods = normal_log_likelihoods(estimates, covariances, widths, places)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)).T + 1e-300
    chosen, most = list(range(len(scales))), len(scales) + off_centre
    while len(chosen) < most and len(candidates):
        present = fit_weights(log_likelihoods[:, chosen], multiplicity, 200) @ likelihoods[chosen]
        ratios = likelihoods[len(scales) :] / present
        gains = np.max([(multiplicity * np.log1p(w * (ratios - 1))).sum(axis=1) for w in _TRIAL_WEIGHTS], 0)
        if gains.max() <= (size + 1) / 2 * math.log(units):
            break
        chosen.append(len(scales) + int(gains.argmax()))
    chosen += [widest] * (most - len(chosen))
    return Mixture(fit_weights(log_likelihoods[:, chosen], multiplicity), widths[chosen], places[chosen])


def _candidates(estimates: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Nearer to zero than two typical errors, a component could not be told from the null."""
    sizes, errors = np.linalg.norm(estimates, axis=1), np.sqrt(np.einsum("uii->u", covariances))
    clear = np.flatnonzero(sizes > 2 * np.maximum(errors, np.median(errors)))
    return estimates[clear[evenly_by_rank(sizes[clear], _CANDIDATES)] if len(clear) else clear]


def normal_log_likelihoods(
    estimates: np.ndarray, covariances: np.ndarray, scales: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """log N(estimate; centre, covariance + scale^2 I) up to a constant, as units x components."""
    variances, axes = np.linalg.eigh(covariances)
    columns = []
    for scale, centre in zip(scales, centres, strict=True):
        squares, total = np.einsum("ui,uij->uj", estimates - centre, axes) ** 2, variances + scale**2
        columns.append(-0.5 * (squares / total + np.log(total)).sum(axis=1))
    return np.column_stack(columns)


def component_probabilities(log_likelihoods: np.ndarray, weights: np.ndarray) -> np.ndarray:
    joint = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True)) * weights
    return joint / joint.sum(axis=-1, keepdims=True)


def fit_weights(
    log_likelihoods: np.ndarray, multiplicity: np.ndarray | float = 1.0, iterations: int = 5000
) -> np.ndarray:
    """The components' weights by EM, from units x components. The first component is the null."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    size = likelihoods.shape[1]
    # Every component keeps a little weight, so that no effect is ruled out.
    pseudo_counts = np.r_[NULL_BIAS, np.zeros(size - 1)] + 1 / size
    return climb_weights(likelihoods, np.full(size, 1 / size), iterations, pseudo_counts, multiplicity)


def climb_weights(
    likelihoods: Any, weights: np.ndarray, iterations: int, pseudo_counts: Any = 0.0, multiplicity: Any = 1.0
) -> np.ndarray:
    """EM steps on a mixture's weights, from a dense or sparse matrix of units x components."""
    for _ in range(iterations):
        counts = weights * ((multiplicity / (likelihoods @ weights)) @ likelihoods) + pseudo_counts
        previous, weights = weights, counts / counts.sum()
        if np.abs(weights - previous).max() < 1e-6:
            break
    return weights
