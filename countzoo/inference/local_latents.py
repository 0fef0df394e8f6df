"""Which latent values belong to a single observation.

Names, plates and shapes do not tell. So each value is moved in turn, to see which terms of the density move.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from scipy import sparse

from countzoo.engine.chunks import map_units, take
from countzoo.errors import InputError, listed
from countzoo.inference.density import Density, Sites
from countzoo.inference.enumeration import Trace, observed_sites
from countzoo.numerics.addends import addends
from countzoo.numerics.trees import Tree

_MOST_PER_OBSERVATION = 2
_SHARED = -1
# A dependence can hide behind a threshold, so the moves are of both signs and of several sizes.
_MOVES = np.array([1.0, -1.0, 6.0, -6.0])


class NotIntegrable(InputError):
    def __init__(self, sites: Iterable[str], reason: str) -> None:
        super().__init__(
            f"The latent values of single observations in {listed(list(dict.fromkeys(map(str, sites))))} "
            f"cannot be integrated out, as {reason}."
        )


class Locals(NamedTuple):
    """Indices into a position and into the prior's terms. One past the end fills a place that is not used."""

    shared: np.ndarray
    own: np.ndarray
    """Dimensions x observations."""
    shared_terms: np.ndarray
    own_terms: np.ndarray
    """Terms x observations."""


class Terms(Density):
    """A unit's density term by term, at given values of its discrete latents."""

    def terms(self, position: Array, discrete: Sites) -> tuple[Array, Array]:
        """Those of the prior, with Jacobians; and the observations', as `flat_log_likelihood` has them."""
        return addends(lambda: self._log_prior(position, discrete)), self.likelihood(position, discrete)

    def likelihood(self, position: Array, discrete: Sites) -> Array:
        trace, _ = self._trace_at(position, discrete)
        terms = [trace[name]["fn"].log_prob(trace[name]["value"]) for name in sorted(observed_sites(trace))]
        return jnp.concatenate([jnp.ravel(each) for each in ([sum(terms)] if discrete else terms)])

    def over_discrete(self, function: Callable[[Sites], Tree]) -> Tree:
        """Stacked as the unit's cases x the values of an observation's own discrete latents.

        All observations take the same values at once.
        """
        cases, names = self.discrete.cases, self.discrete.enumerated
        supports = [self._trace[name]["fn"].enumerate_support() for name in names]
        shape = max(map(len, cases.values()), default=1), *map(len, supports)

        def at(picks: Array) -> Tree:
            own = {name: supports[number][picks[1 + number]] for number, name in enumerate(names)}
            return function(take(cases, picks[0]) | own)

        found = jax.lax.map(at, np.indices(shape).reshape(len(shape), -1).T)
        return jax.tree.map(lambda leaf: leaf.reshape(shape[0], math.prod(shape[1:]), *leaf.shape[1:]), found)

    def only_at(self, observation: Array, discrete: Sites) -> Sites:
        """With the own discrete latents of all other observations at their first values."""
        own = {name: self._discrete[name] for name in self.discrete.enumerated}
        return discrete | {
            name: jnp.where(jnp.arange(first.size).reshape(first.shape) == observation, discrete[name], first)
            for name, first in own.items()
        }

    def places(self) -> Sites:
        """Of each continuous site's values in a position."""
        return self._unravel(jnp.arange(float(len(self.start))))

    def _log_prior(self, position: Array, discrete: Sites) -> Array:
        trace, total = self._trace_at(position, discrete)
        for name, site in trace.items():
            if site["type"] == "sample" and name not in observed_sites(trace):
                terms = site["fn"].log_prob(site["value"])
                total += jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
        return total

    def _trace_at(self, position: Array, discrete: Sites) -> tuple[Trace, Array]:
        free, jacobians = self._unravel(position), []

        def value(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["name"] not in free:
                return discrete.get(site["name"])
            transform, point = biject_to(site["fn"].support), free[site["name"]]
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(point, transform(point))))
            return transform(point)

        trace = handlers.trace(handlers.substitute(self._run, substitute_fn=value)).get_trace()
        return trace, sum(jacobians, jnp.zeros(()))


def find_locals(units: Tree, shared: Tree) -> Locals | None:
    """None if no observation has a continuous latent to itself. All units get the same answer."""
    seen = map_units(_probe_likelihood, units, shared, widest=4)
    places = {name: values[0].astype(int).ravel() for name, values in seen["places"].items()}
    sites = np.repeat(list(places), [*map(len, places.values())])[np.argsort(np.hstack([*places.values()]))]
    reach = seen["moved"].any(axis=0)
    owner = np.where((reach.sum(axis=1) == 1) & (reach.shape[1] > 1), reach.argmax(axis=1), _SHARED)
    found = None
    if (owner != _SHARED).any():
        if (seen["weights"] != 1).any():
            raise NotIntegrable(sites[owner != _SHARED], "the observations have weights")
        try:
            moved, discrete = map_units(_probe_prior, units, shared, widest=1)
        except NotImplementedError:
            raise NotIntegrable(sites[owner != _SHARED], "the prior has no density") from None
        links = sparse.csr_array(moved.any(axis=0), dtype=int)
        owner = _with_parents(owner, links, ~reach.any(axis=1))
        found = _arranged(owner, links, discrete.any(axis=0), sites, reach.shape[1])
    # Such as a random walk's steps, or values that are made to sum to zero.
    values = seen["values"].shape[1]
    for name, indices in places.items():
        if len(indices) >= values > 1 and (owner[indices] == _SHARED).sum() > values / 2:
            raise NotIntegrable([name], "each of them reaches several observations")
    return found


def _with_parents(owner: np.ndarray, links: sparse.csr_array, indirect: np.ndarray) -> np.ndarray:
    """Adds the values that act only through the prior of one observation's latents."""
    while True:
        lowest, highest = _owners(owner, links @ links.T)
        adopted = indirect & (owner == _SHARED) & (lowest == highest)
        if not adopted.any():
            return owner
        owner = np.where(adopted, highest, owner)


def _owners(owner: np.ndarray, links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the first and last observation that owns a linked row; the first is larger if none."""
    rows, columns = links.nonzero()
    rows, columns = rows[owner[rows] != _SHARED], columns[owner[rows] != _SHARED]
    lowest, highest = np.full(links.shape[1], np.iinfo(int).max), np.full(links.shape[1], _SHARED)
    np.minimum.at(lowest, columns, owner[rows])
    np.maximum.at(highest, columns, owner[rows])
    return lowest, highest


def _arranged(
    owner: np.ndarray, links: sparse.csr_array, discrete: np.ndarray, sites: np.ndarray, observations: int
) -> Locals:
    """`discrete` says which terms of the prior each observation's discrete latents move."""
    local = owner != _SHARED
    every_link = sparse.vstack([links, sparse.csr_array(discrete, dtype=int)])
    lowest, term_owner = _owners(np.r_[owner, np.arange(len(discrete))], every_link)
    if (lowest < term_owner).any():
        raise NotIntegrable(sites[local], "their prior ties those of different observations together")
    own = _by_owner(owner, observations)
    if len(own) > _MOST_PER_OBSERVATION:
        raise NotIntegrable(sites[local], f"an observation has more than {_MOST_PER_OBSERVATION} of them")
    if local.all():
        raise NotIntegrable(sites, "the observations share no parameter")
    shared_terms = np.flatnonzero(term_owner == _SHARED)
    return Locals(np.flatnonzero(~local), own, shared_terms, _by_owner(term_owner, observations))


def _by_owner(owner: np.ndarray, observations: int) -> np.ndarray:
    columns = [np.flatnonzero(owner == each) for each in range(observations)]
    return np.array(list(itertools.zip_longest(*columns, fillvalue=len(owner))), int).reshape(
        -1, observations
    )


def positions_of(density: Density, draws: Sites) -> Array:
    """From chains x draws of the sites."""
    flat = {name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in density.latent}
    return jax.vmap(density.position)(flat)


def _probe_likelihood(unit: Tree, shared: Tree) -> Tree:
    density = Terms(unit, shared)
    return {
        "weights": density.term_weights(),
        "moved": _moved(density.likelihood, density, unit["draws"]),
        "places": density.places(),
        "values": density.observations()[0],
    }


def _probe_prior(unit: Tree, shared: Tree) -> tuple[Array, Array]:
    density = Terms(unit, shared)

    def prior(position: Array, discrete: Sites) -> Array:
        return density.terms(position, discrete)[0]

    def of_observation(index: Array) -> Array:
        terms = density.over_discrete(lambda discrete: prior(position, density.only_at(index, discrete)))
        return _differ(terms, terms[:, :1]).any(axis=(0, 1))

    position, moved = _probes(density, unit["draws"])[0], _moved(prior, density, unit["draws"])
    if not density.discrete.enumerated:
        return moved, moved[:0]
    return moved, jax.lax.map(of_observation, jnp.arange(len(density.term_weights())))


def _probes(density: Terms, draws: Sites) -> Array:
    """An approximation's draws can all be too far out to compute, so one probe is near the start."""
    positions = positions_of(density, draws)
    spaced = positions[np.linspace(0, len(positions) - 1, len(_MOVES) - 1).astype(int)]
    return jnp.vstack([density.start + 0.3 * jnp.cos(jnp.arange(len(density.start))), spaced])


def _moved(terms: Callable[[Array, Sites], Array], density: Terms, draws: Sites) -> Array:
    """Continuous values x terms: whether the term changes with the value, at any probe."""
    size = len(density.start)

    def of_probe(probe: tuple[Array, Array]) -> Array:
        def at(index: Array) -> Array:
            position = probe[0] + probe[1] * (jnp.arange(size) == index)
            return density.over_discrete(lambda discrete: terms(position, discrete))

        # One at a time, so that a term that is not reached is computed to the very same bits.
        found = jax.lax.map(at, jnp.arange(size + 1))
        return _differ(found[:-1], found[-1]).any(axis=(1, 2))

    return jax.lax.map(of_probe, (_probes(density, draws), _MOVES)).any(axis=0)


def _differ(first: Array, second: Array) -> Array:
    return (first != second) & ~jnp.isnan(first) & ~jnp.isnan(second)
