"""Leave-one-out cross-validation of each unit: by PSIS and, where that fails, by a refit.

What is validated is the declaration's exact posterior, with the latents of single observations integrated
out. A sampler's draws are used as they are. An approximation's only start an importance sample of it, whose
weights join those of PSIS.

A refit is an importance sample of the posterior without the observation, and of the one with it. The ratio
of their evidences is the predictive density, which holds however far out the observation lies.

A sample that misses a tail looks sound for that very reason, and its estimate is too high. So no sample is
used that was chosen for its looks, and where most of a unit's samples are poor the rest are not trusted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from countzoo.engine.chunks import lazily_taken, map_units
from countzoo.inference.marginal import TOLERABLE_ERROR, Marginal, marginal_inputs
from countzoo.numerics import psis
from countzoo.numerics.importance import Proposal, adapt, defined, effective_size
from countzoo.numerics.noise import substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Features, LeaveOneOut

_DRAWS, _REFIT_DRAWS = 1000, 400
_LEAST_ESS, _LEAST_TYPICAL_ESS = 40, 100
_LARGEST_TYPICAL_K = 0.5
"""Beyond it the weights have no variance."""
_FRESH = 99
"""A stream that `adapt` does not use."""
_VALUES_PER_BLOCK = 2**19
_VALUES_PER_PSIS = 2**20
_MOST_REFITS, _REFITTED_VALUES = 100, 200_000
"""Of one unit. Those of a unit with many observations are fewer, as each costs more."""


def leave_one_out(
    features: Features, draws: Arrays, rows: np.ndarray, observations: int, *, exact: bool, seed: int
) -> LeaveOneOut:
    units, shared = marginal_inputs(features.problem, draws, rows, seed)
    shared["resample"] = features.has_prior and not exact
    widest = 1 if shared["locals"] else 16
    found = map_units(
        _first_pass,
        units | {"draws": draws},
        shared,
        widest=min(widest, max(1, _VALUES_PER_BLOCK // (_DRAWS * observations))),
        reduce=_smooth,
        label="Leaving one out",
    )
    elpd, k, present = found["elpd"], found["pareto_k"], found["present"]
    failed = (k > found["trusted_k"][:, None]) | _mostly(k > _LARGEST_TYPICAL_K, present)
    most = np.clip(_REFITTED_VALUES // observations, 4, _MOST_REFITS) * features.has_prior
    refitted = (
        failed & (np.argsort(np.argsort(-k)) < most) & np.isfinite(found["start"]).all(axis=(1, 2))[:, None]
    )
    unit, left_out = np.nonzero(refitted)
    if len(unit):
        hard = lazily_taken(units | {"moments": found["start"]}, unit) | {"left_out": left_out}
        ess = np.full(k.shape, np.inf)
        elpd[refitted], ess[refitted] = map_units(
            _refit, hard, shared, widest=min(widest, 4), effort=np.nan_to_num(k[refitted]), label="Refitting"
        )
        failed = (failed & ~refitted) | (ess < _LEAST_ESS) | _mostly(ess < _LEAST_TYPICAL_ESS, present)
    unreliable = failed | ~np.isfinite(elpd) | (found["error"] > TOLERABLE_ERROR)
    return LeaveOneOut(elpd, found["lpd"], k, refitted, unreliable, *found["observations"])


def _mostly(flags: np.ndarray, present: np.ndarray) -> np.ndarray:
    """All observations of the units in which most are flagged."""
    return present & (flags.sum(axis=1) > present.sum(axis=1) / 2)[:, None]


def _first_pass(unit: Tree, shared: Tree) -> Tree:
    marginal = Marginal(unit, shared)
    points = marginal.points(unit["draws"])
    points = points[:: max(1, len(points) // _DRAWS)]
    start = Proposal.like(points)
    if shared["resample"]:
        start = adapt(
            lambda each: marginal.evaluate(each).log_posterior[:, None],
            jnp.ones(1),
            start,
            unit["stream"],
            _DRAWS,
        ).proposal
        points = start.draw(substream(unit["stream"], _FRESH), _DRAWS)
    found, log_weights = marginal.evaluate(points, with_posterior=shared["resample"]), jnp.zeros(len(points))
    if shared["resample"]:
        log_weights = defined(found.log_posterior) - start.log_density(points)
    error = jax.nn.softmax(log_weights) @ jnp.nan_to_num(found.errors, nan=1)
    moments, density = jnp.vstack([start.mean, start.root @ start.root.T]), marginal.density
    return log_weights, found.log_likelihood.T, error, density.term_weights(), density.observations(), moments


def _smooth(block: Tree) -> Tree:
    log_weights, log_likelihood, error, scales, observed, start = block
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
    columns["present"] = log_likelihood.any(axis=-1)
    columns["pareto_k"][~columns["present"]] = 0
    limit = np.full(count, psis.trusted_k(draws))
    return columns | {"observations": observed, "start": start, "trusted_k": limit, "error": error}


def _refit(unit: Tree, shared: Tree) -> tuple[Array, Array]:
    marginal, left_out = Marginal(unit, shared), unit["left_out"]

    def terms(points: Array) -> Array:
        found = marginal.evaluate(points)
        return jnp.column_stack([found.log_posterior, found.log_likelihood[:, left_out]])

    # The observation's own weight in the posterior is taken back, and replaced by 0 and by 1.
    mixes = jnp.column_stack([jnp.ones(2), jnp.arange(2) - marginal.density.term_weights()[left_out]])
    start = Proposal.of(unit["moments"][0], unit["moments"][1:])

    def sample(each: tuple[Array, Array]) -> tuple[Proposal, Array, Array]:
        mix, stream = each
        proposal = adapt(terms, mix, start, stream, _REFIT_DRAWS).proposal
        points = proposal.draw(substream(stream, _FRESH), _REFIT_DRAWS)
        return proposal, points, terms(points)

    streams = substream(substream(unit["stream"], 100 + left_out), jnp.arange(2))
    proposals, *drawn = jax.lax.map(sample, (mixes, streams))
    points, values = (array.reshape(2 * _REFIT_DRAWS, -1) for array in drawn)
    proposed = jax.nn.logsumexp(jax.vmap(lambda proposal: proposal.log_density(points))(proposals), axis=0)
    log_weights = defined(mixes @ values.T) - proposed
    without, within = jax.nn.logsumexp(log_weights, axis=1)
    return within - without, jax.vmap(effective_size)(log_weights).min()
