"""Units whose other sites depend on a discrete latent, as a fold change does on whether the gene changes.

Such a posterior has a separate peak for each case, and no search or sampler can be trusted to weigh those. So
each case is fitted as a unit of its own, and their draws are mixed in proportion to their evidence.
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
        cased = problem.subset(unit)
        return replace(
            cased,
            declaration=functools.partial(_in_case, problem.declaration),
            units=cased.units | {"_case": take(self.values, case)},
        )


def cases_of(problem: Problem) -> Cases:
    """Also refuses a declaration that enumeration would misread."""
    units, shared = kernel_inputs(problem.subset(np.arange(1)), seed=0)
    values, matter, rest_matter, errors = take(map_units(_survey, units, shared, widest=1), 0)
    if any(error > 1e-6 for error in errors.values()):
        raise _not_enumerable(list(errors))
    return Cases(values, bool(matter), bool(rest_matter))


def fit_by_case(backend: Backend, problem: Problem, cases: Cases) -> Posterior:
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
    fitted = backend.fit(units)
    draws = fitted.draws or backend.draws(units, fitted, np.arange(len(units.names)))
    if cases.rest_matter:
        inputs, shared = kernel_inputs(units, backend.seed)
        draws = draws | map_units(_with_discrete_drawn, inputs | {"draws": draws}, shared, widest=8)

    # Where each unit's cases are among the fitted ones. A case that was left out is never chosen.
    rows = (shares > 0).cumsum().reshape(shares.shape) - 1
    failed = ~fitted.converged[rows] & (shares > 0)
    shown = rows[np.arange(count), (failed + shares).argmax(axis=1)]
    chosen = _chosen_cases(shares, problem.names, backend.seed, next(iter(draws.values())).shape[1:3])
    return Posterior(
        trusted & ~failed.any(axis=1),
        take(fitted.diagnostics, shown),
        draws=_mixed(draws, rows, chosen) | {name: each[chosen] for name, each in cases.values.items()},
        sample_stats=_mixed(fitted.sample_stats, rows, chosen),
        approximate=not backend.exact,
    )


def _chosen_cases(shares: np.ndarray, names: np.ndarray, seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """Units x chains x draws. Each case has its share of a unit's draws, to within one, in a random order."""
    size = shape[0] * shape[1]
    chosen = np.empty((len(names), size), np.min_scalar_type(shares.shape[1]))
    for row, random in enumerate(generators(seed, names)):
        ends = shares[row].cumsum()
        chosen[row] = np.searchsorted(ends / ends[-1], (random.permutation(size) + 0.5) / size)
    return chosen.reshape(-1, *shape)


def _mixed(draws: Arrays, rows: np.ndarray, chosen: np.ndarray) -> Arrays:
    mixed = {name: allocate((len(rows), *each.shape[1:]), each.dtype) for name, each in draws.items()}
    chain, draw = np.indices(chosen.shape[1:])
    for first in range(0, len(rows), _PIECE):
        units = np.arange(first, min(first + _PIECE, len(rows)))
        source = rows[units[:, None, None], chosen[units]]
        for name, values in draws.items():
            mixed[name][units] = values[source, chain, draw]
        release((draws, mixed))
    return mixed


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
