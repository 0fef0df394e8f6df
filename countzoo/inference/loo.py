"""Leave-one-out cross-validation of each unit: by PSIS and, where that fails, by a refit.

What is validated is the declaration's exact posterior. A sampler's draws are used as they are. An
approximation's only start an importance sample of it, whose weights join those of PSIS.

A refit is an importance sample of the posterior without the observation, and of the one with it. The ratio
of their evidences is the predictive density, which holds however far out the observation lies.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from countzoo.engine.chunks import lazily_taken, map_units, take
from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics import psis
from countzoo.numerics.importance import Proposal, adapt, defined, effective_size
from countzoo.numerics.noise import substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Features, LeaveOneOut

_DRAWS, _REFIT_DRAWS = 1000, 400
_LEAST_ESS = 40
_VALUES_PER_BLOCK = 2**19
_VALUES_PER_PSIS = 2**20
_MOST_REFITS, _REFITTED_VALUES = 100, 200_000
"""Of one unit. Those of a unit with many observations are fewer, as each costs more."""


def leave_one_out(
    features: Features, draws: Arrays, rows: np.ndarray, observations: int, *, exact: bool, seed: int
) -> LeaveOneOut:
    # Integrated sites are sampled like any other here.
    units, shared = kernel_inputs(features.problem, seed, resample=features.has_prior and not exact)
    units, shared = take(units, rows), shared | {"integrated": (), "has_prior": features.has_prior}
    found = map_units(
        _first_pass,
        units | {"draws": draws},
        shared,
        widest=min(16, max(1, _VALUES_PER_BLOCK // (_DRAWS * observations))),
        reduce=_smooth,
        label="Leaving one out",
    )
    elpd, k = found["elpd"], found["pareto_k"]
    failed = k > found["trusted_k"][:, None]
    most = np.clip(_REFITTED_VALUES // observations, 4, _MOST_REFITS) * features.has_prior
    refitted = (
        failed & (np.argsort(np.argsort(-k)) < most) & np.isfinite(found["start"]).all(axis=(1, 2))[:, None]
    )
    unit, left_out = np.nonzero(refitted)
    if len(unit):
        hard = lazily_taken(units | {"moments": found["start"]}, unit) | {"left_out": left_out}
        elpd[refitted], ess = map_units(
            _refit, hard, shared, widest=4, effort=np.nan_to_num(k[refitted]), label="Refitting"
        )
        failed[refitted] = ess < _LEAST_ESS
    return LeaveOneOut(elpd, found["lpd"], k, refitted, failed | ~np.isfinite(elpd), *found["observations"])


def _first_pass(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    draws = {name: unit["draws"][name].reshape(-1, *unit["draws"][name].shape[2:]) for name in density.latent}
    positions = jax.vmap(density.position)(draws)
    positions = positions[:: max(1, len(positions) // _DRAWS)]
    start, log_weights = Proposal.like(positions), jnp.zeros(len(positions))
    if shared["resample"]:
        sample = adapt(
            lambda points: -_in_batches(density.potential, points, density)[:, None],
            jnp.ones(1),
            start,
            unit["stream"],
            _DRAWS,
        )
        start, positions = sample.proposal, sample.points
        log_weights = defined(sample.values[:, 0]) - start.log_density(positions)
    log_likelihood = _in_batches(density.flat_log_likelihood, positions, density).T
    moments = jnp.vstack([start.mean, start.root @ start.root.T])
    return log_weights, log_likelihood, density.term_weights(), density.observations(), moments


def _smooth(block: Tree) -> Tree:
    log_weights, log_likelihood, scales, observed, start = block
    count, observations, draws = log_likelihood.shape
    found = np.empty((3, count, observations))
    for part in np.array_split(np.arange(observations), -(-log_likelihood.size // _VALUES_PER_PSIS)):
        weights = log_weights[:, None]
        terms = np.where(np.isfinite(weights), log_likelihood[:, part], 0)
        without, k = psis.smoothed((weights - scales[:, part, None] * terms).reshape(-1, draws))
        with np.errstate(all="ignore"):
            found[0][:, part] = logsumexp(without.reshape(terms.shape) + terms, axis=-1)
            found[1][:, part] = logsumexp(weights + terms, axis=-1) - logsumexp(weights, axis=-1)
        found[2][:, part] = k.reshape(count, -1)
    columns = dict(zip(("elpd", "lpd", "pareto_k"), found, strict=True))
    # A masked observation has nothing to predict, however poor the weights are.
    columns["pareto_k"][~log_likelihood.any(axis=-1)] = 0
    limit = np.full(count, psis.trusted_k(draws))
    return columns | {"observations": observed, "start": start, "trusted_k": limit}


def _refit(unit: Tree, shared: Tree) -> tuple[Array, Array]:
    density, left_out = Density(unit, shared), unit["left_out"]

    def terms(position: Array) -> Array:
        return jnp.array([-density.potential(position), density.flat_log_likelihood(position)[left_out]])

    # The observation's own weight in the posterior is taken back, and replaced by 0 and by 1.
    mixes = jnp.column_stack([jnp.ones(2), jnp.arange(2) - density.term_weights()[left_out]])
    start, stream = (
        Proposal.of(unit["moments"][0], unit["moments"][1:]),
        substream(unit["stream"], 100 + left_out),
    )
    samples = jax.lax.map(
        lambda each: adapt(
            lambda points: _in_batches(terms, points, density), each[0], start, each[1], _REFIT_DRAWS
        ),
        (mixes, substream(stream, jnp.arange(2))),
    )
    points, values = (array.reshape(2 * _REFIT_DRAWS, -1) for array in (samples.points, samples.values))
    proposed = jax.nn.logsumexp(
        jax.vmap(lambda proposal: proposal.log_density(points))(samples.proposal), axis=0
    )
    log_weights = defined(mixes @ values.T) - proposed
    without, within = jax.nn.logsumexp(log_weights, axis=1)
    return within - without, jax.vmap(effective_size)(log_weights).min()


def _in_batches(function: Tree, positions: Array, density: Density) -> Array:
    """All at once where a unit is small; else few enough to stay in the processor's cache."""
    size = len(density.term_weights())
    batch = next((count for count in (len(positions), 200, 50, 10) if count * size <= 2**15), 1)
    return jax.lax.map(function, positions, batch_size=batch)
