"""Units whose other sites depend on a discrete latent, as a fold change does on whether the gene changes.

Such a posterior has a separate peak for each case, and no search or sampler can be trusted to weigh those. So
each case is fitted as a unit of its own, and their draws are mixed in proportion to their evidence. The
values of a site whose posterior is known already are cases too, with equal shares.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy.special import softmax

from countzoo.engine.chunks import map_units, take
from countzoo.engine.spill import allocate, release
from countzoo.errors import InputError, listed
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.evidence import LEAST_ESS, Evidence
from countzoo.numerics.noise import as_key, generators, normal, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Backend, Posterior, Problem

_EVIDENCE_DRAWS = 512
_NEGLIGIBLE = 1e-4
_STREAM = 2**43
_PIECE = 512
_FEWEST_DRAWS = 100
"""Of a case: enough to judge whether it has converged."""


class Cases(NamedTuple):
    values: Arrays
    """Of the discrete latents of a whole unit, if it has any, with a row for each combination."""
    matter: bool
    """Whether a deterministic site, or the prior of a continuous one, depends on them."""
    rest_matter: bool
    """Whether a deterministic site depends on any other discrete latent."""

    @property
    def size(self) -> int:
        return max(map(len, self.values.values()), default=1)

    def as_units(self, problem: Problem) -> Problem:
        """Each unit once in each case, in that order."""
        if not self.values:
            return problem
        unit, case = np.divmod(np.arange(len(problem.names) * self.size), self.size)
        return _given(problem.subset(unit), take(self.values, case))


def cases_of(problem: Problem) -> Cases:
    """Also refuses a declaration that enumeration would misread."""
    units, shared = kernel_inputs(problem.subset(np.arange(1)), seed=0)
    values, matter, rest_matter, errors = take(map_units(_survey, units, shared, widest=1), 0)
    if any(error > 1e-6 for error in errors.values()):
        raise _not_enumerable(list(errors))
    return Cases(values, bool(matter), bool(rest_matter))


def fit_case_by_case(backend: Backend, problem: Problem) -> Posterior:
    """The backend's own fit, if the problem has no cases that matter."""
    if problem.known_posterior:
        return _over_known_values(backend, problem)
    if (cases := cases_of(problem)).matter or cases.rest_matter:
        return _over_discrete_values(backend, problem, cases)
    return backend.fit(problem)


def _over_known_values(backend: Backend, problem: Problem) -> Posterior:
    known, wanted = problem.known_posterior, dict(backend)["num_samples"]
    count, size = next(iter(known.values())).shape[:2]
    values = {name: each.reshape(-1, *each.shape[2:]) for name, each in known.items()}
    units = _given(replace(problem, known_posterior={}).subset(np.arange(count).repeat(size)), values)
    # Their own names give the cases their own random numbers.
    units = replace(units, names=np.array([f"{name} ({k})" for name in problem.names for k in range(size)]))
    backend = backend.model_copy(update={"num_samples": min(max(-(-wanted // size), _FEWEST_DRAWS), wanted)})
    fitted = _with_draws(backend, units, fit_case_by_case(backend, units))

    rows, chains = np.arange(count * size).reshape(count, size), next(iter(fitted.draws.values())).shape[1]
    draw, case = np.divmod(np.arange(wanted), size)
    mixed = _mixture(fitted, rows, np.ones(rows.shape), np.broadcast_to(case, (count, chains, wanted)), draw)
    drawn = {name: each[:, None, case].repeat(chains, 1).astype(np.float32) for name, each in known.items()}
    pooled = {
        name: np.where(mixed.converged, _POOLED[name](values[rows], axis=1), mixed.diagnostics[name])
        for name, values in fitted.diagnostics.items()
        if name in _POOLED
    }
    return replace(mixed, draws=mixed.draws | drawn, diagnostics=mixed.diagnostics | pooled)


def _pooled_r_hat(r_hat: np.ndarray, axis: int) -> np.ndarray:
    """Of chains that are each made of these independent runs."""
    return np.sqrt(1 + np.mean(r_hat**2 - 1, axis=axis) / r_hat.shape[axis])


_POOLED: dict[str, Callable[..., np.ndarray]] = {
    "r_hat": _pooled_r_hat,
    "ess_bulk": np.sum,
    "divergences": np.sum,
    "reruns": np.max,
    "se_factor": np.max,
    "pareto_k": np.median,
}
"""The diagnostics of a unit whose draws come from several fits in equal shares."""


def _over_discrete_values(backend: Backend, problem: Problem, cases: Cases) -> Posterior:
    units, count = cases.as_units(problem), len(problem.names)
    shares, trusted = np.ones((count, 1)), np.ones(count, bool)
    if cases.values:
        evidence = Evidence(units, backend.seed, _EVIDENCE_DRAWS)
        logs = evidence.logs.reshape(count, -1)
        trusted = np.isfinite(logs).any(axis=1)
        shares = softmax(np.where(trusted[:, None], logs, 0), axis=1)
        shares[shares < np.minimum(_NEGLIGIBLE, shares.max(axis=1, keepdims=True))] = 0
        trusted &= ((evidence.ess.reshape(count, -1) >= LEAST_ESS) | (shares == 0)).all(axis=1)

    units = units.subset(np.flatnonzero(shares))
    fitted = _with_draws(backend, units, backend.fit(units))
    if cases.rest_matter:
        inputs, shared = kernel_inputs(units, backend.seed)
        derived = map_units(_with_discrete_drawn, inputs | {"draws": fitted.draws}, shared, widest=8)
        fitted = replace(fitted, draws=fitted.draws | derived)

    rows = (shares > 0).cumsum().reshape(shares.shape) - 1
    chosen = _chosen_cases(shares, problem.names, backend.seed, next(iter(fitted.draws.values())).shape[1:3])
    mixed = _mixture(fitted, rows, shares, chosen, np.arange(chosen.shape[2]))
    drawn = {name: each[chosen].astype(np.float32) for name, each in cases.values.items()}
    return replace(mixed, converged=mixed.converged & trusted, draws=mixed.draws | drawn)


def _with_draws(backend: Backend, problem: Problem, posterior: Posterior) -> Posterior:
    if posterior.draws:
        return posterior
    draws = backend.draws(problem, posterior, np.arange(len(problem.names)))
    return replace(posterior, mode=None, draws=draws, approximate=True)


def _mixture(
    fitted: Posterior, rows: np.ndarray, shares: np.ndarray, case: np.ndarray, draw: np.ndarray
) -> Posterior:
    """`rows` says where each unit's cases are among the fitted ones. `case` and `draw` say where each of its
    draws comes from. Its diagnostics are those of a case that failed, or else of the likeliest."""
    failed = ~fitted.converged[rows] & (shares > 0)
    shown = rows[np.arange(len(rows)), (failed + shares).argmax(axis=1)]
    chain = np.arange(case.shape[1])[:, None]

    def mixed(values: np.ndarray) -> np.ndarray:
        result = allocate((*case.shape, *values.shape[3:]), values.dtype)
        for units in np.array_split(np.arange(len(rows)), -(-len(rows) // _PIECE)):
            result[units] = values[rows[units[:, None, None], case[units]], chain, draw]
            release((values, result))
        return result

    draws, stats = jax.tree.map(mixed, (fitted.draws, fitted.sample_stats))
    diagnostics = {name: values[shown] for name, values in fitted.diagnostics.items()}
    return Posterior(~failed.any(axis=1), diagnostics, None, draws, stats, fitted.approximate)


def _chosen_cases(shares: np.ndarray, names: np.ndarray, seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """Units x chains x draws. Each case has its share of a unit's draws, to within one, in a random order."""
    size = shape[0] * shape[1]
    chosen = np.empty((len(names), size), np.min_scalar_type(shares.shape[1]))
    for row, random in enumerate(generators(seed, names)):
        ends = shares[row].cumsum()
        chosen[row] = np.searchsorted(ends / ends[-1], (random.permutation(size) + random.random()) / size)
    return chosen.reshape(-1, *shape)


def _given(problem: Problem, values: Arrays) -> Problem:
    """With some latent sites held at a value for each unit."""
    if "_case" in problem.units:
        return replace(problem, units=problem.units | {"_case": problem.units["_case"] | values})
    declaration = functools.partial(_in_case, problem.declaration)
    return replace(problem, declaration=declaration, units=problem.units | {"_case": values})


def _in_case(declaration: Callable[..., None], /, _case: Arrays, **arguments: Any) -> None:
    handlers.condition(declaration, _case)(**arguments)


def _survey(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    discrete = density.discrete
    if not discrete.sites:
        return {}, False, False, {}
    sites = density.sites(density.start + 0.1 * normal(unit["stream"], density.start.shape))
    model = density.given(sites)
    derived, priors = discrete.dependents(model)
    errors = {}
    if discrete.enumerated:
        try:
            error = jax.lax.map(
                lambda stream: discrete.error(model, as_key(stream)), substream(unit["stream"], jnp.arange(4))
            )
        except (TypeError, ValueError, IndexError) as cause:
            raise _not_enumerable(discrete.enumerated) from cause
        errors = dict.fromkeys(discrete.enumerated, error.max())
    matter = bool((derived | priors) & set(discrete.cases))
    return discrete.cases, matter, bool(derived & set(discrete.enumerated)), errors


def _not_enumerable(sites: list[str]) -> InputError:
    return InputError(
        f"The discrete latent {listed(sites)} cannot be summed out. Each of its values may affect only its "
        "own observation, in the same numpyro.plate; a sum or a mean over them cannot enter the likelihood. "
        "Index arrays by it from the right, as means[..., kind]."
    )


def _with_discrete_drawn(unit: Tree, shared: Tree) -> Tree:
    """The deterministic sites, each time with new values of the discrete latents given the data."""
    density = Density(unit, shared)
    shape = unit["draws"][density.latent[0]].shape[:2]

    def of_draw(draw: Tree) -> Tree:
        model = density.given(draw[0])
        drawn, _ = density.discrete.draw(model, density.discrete.sites, as_key(draw[1]))
        trace = handlers.trace(handlers.condition(model, drawn)).get_trace()
        return {
            name: jnp.asarray(site["value"], jnp.float32)
            for name, site in trace.items()
            if site["type"] == "deterministic"
        }

    streams = substream(unit["stream"], _STREAM + jnp.arange(np.prod(shape)).reshape(shape))
    return jax.lax.map(lambda chain: jax.lax.map(of_draw, chain), (unit["draws"], streams))
