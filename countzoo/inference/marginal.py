"""A unit's density with the latents of single observations integrated out."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units, take
from countzoo.errors import listed, warn
from countzoo.inference.density import Sites, kernel_inputs
from countzoo.inference.local_latents import (
    Locals,
    NotIntegrable,
    Terms,
    find_locals,
    positions_of,
)
from countzoo.numerics.quadrature import NODES, Integral, integrate
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Problem

TOLERABLE_ERROR = 0.1
"""Of an observation's integrals, as `Integral` has it, averaged over the posterior."""
_VALUES_IN_CACHE = 2**15


def marginal_inputs(problem: Problem, draws: Arrays, rows: np.ndarray, seed: int | None) -> tuple[Tree, Tree]:
    """As `kernel_inputs`, for the units in `rows`. Raises `NotIntegrable`."""
    # The sites that a backend integrates out have draws like any other.
    units, shared = kernel_inputs(problem, seed, integrated=())
    units = take(units, rows)
    return units, shared | {"locals": find_locals(units | {"draws": draws}, shared)}


def integrated_log_likelihood(problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays | None:
    """Each observation's, with its own latents integrated out; None if it has none or that cannot be done."""
    try:
        units, shared = marginal_inputs(problem, draws, rows, seed=None)
    except NotIntegrable as refusal:
        warn(f"{refusal} The log-likelihood is given those values, so ArviZ's loo would be too favourable.")
        return None
    if not shared["locals"]:
        return None
    terms, error = map_units(_pointwise, units | {"draws": draws}, shared, widest=1)
    if len(rough := problem.names[rows][error > TOLERABLE_ERROR]):
        warn(
            f"The log-likelihood of {listed(rough)} is inaccurate, as its latents were hard to integrate out."
        )
    return terms


def _pointwise(unit: Tree, shared: Tree) -> tuple[Sites, Array]:
    marginal = Marginal(unit, shared)
    density, found = marginal.density, marginal.evaluate(marginal.points(unit["draws"]))
    shapes = jax.eval_shape(density.log_likelihood, density.sites(density.start))
    parts = jnp.split(found.log_likelihood, np.cumsum([each.size for each in shapes.values()])[:-1], axis=1)
    leading = unit["draws"][density.latent[0]].shape[:2]
    terms = {
        name: part.reshape(leading + shapes[name].shape) for name, part in zip(shapes, parts, strict=True)
    }
    return terms, found.errors.mean(axis=0).max()


class Evaluated(NamedTuple):
    log_posterior: Array
    log_likelihood: Array
    """Of each observation, as are the errors of their integrals."""
    errors: Array


class Marginal:
    """Its points are the positions without those latents. Build it in a kernel, from `marginal_inputs`."""

    def __init__(self, unit: Tree, shared: Tree) -> None:
        self.density = Terms(unit, shared)
        self._locals: Locals | None = shared["locals"]

    def points(self, draws: Sites) -> Array:
        positions = positions_of(self.density, draws)
        return positions[:, self._locals.shared] if self._locals else positions

    def evaluate(self, points: Array, *, with_posterior: bool = True) -> Evaluated:
        """A model whose prior has no density can be evaluated only without its posterior."""
        evaluate = self._integrated if self._locals else partial(self._plain, with_posterior=with_posterior)
        # All at once where a unit is small; else few enough to stay in the processor's cache.
        size = len(self.density.term_weights()) * NODES ** (len(self._locals.own) if self._locals else 0)
        batch = next((count for count in (len(points), 200, 50, 10) if count * size <= _VALUES_IN_CACHE), 1)
        return jax.lax.map(evaluate, points, batch_size=batch)

    def _plain(self, point: Array, with_posterior: bool) -> Evaluated:
        log_posterior = -self.density.potential(point) if with_posterior else jnp.array(jnp.nan)
        return Evaluated(log_posterior, self.density.flat_log_likelihood(point), jnp.zeros(1))

    def _integrated(self, point: Array) -> Evaluated:
        # Discrete latents are summed last: each of their values has a peak of its own.
        rest, joint, prior = self.density.over_discrete(partial(self._given, point))
        rest, joint, prior = rest[:, 0], _summed(joint, axis=1), _summed(prior, axis=1)
        # A count that is impossible in some case must not be subtracted, as that would give NaN.
        possible = jnp.isfinite(joint.log_value)
        finite = jnp.where(possible, joint.log_value, 0)
        others_possible = (~possible).sum(axis=1, keepdims=True) == ~possible
        others = jnp.where(others_possible, (rest + finite.sum(axis=1))[:, None] - finite, -jnp.inf)
        within = _summed(Integral(others + joint.log_value, joint.error), axis=0)
        without = _summed(Integral(others + prior.log_value, prior.error), axis=0)
        log_posterior = jax.nn.logsumexp(rest + joint.log_value.sum(axis=1))
        return Evaluated(log_posterior, within.log_value - without.log_value, within.error + without.error)

    def _given(self, point: Array, discrete: Sites) -> tuple[Array, Integral, Integral]:
        """The terms of no observation; and each one's integral, with its likelihood and without.

        The latter need not be 1: a declaration may leave out constants, or change its variables.
        """
        assert self._locals
        shared, own, shared_terms, own_terms = self._locals
        start = self.density.start
        order = jnp.argsort(jnp.concatenate([shared, own.ravel()]))[: len(start)]

        def terms(values: Array) -> tuple[Array, Array, Array]:
            position = jnp.concatenate([point, values.ravel()])[order]
            prior, likelihood = self.density.terms(position, discrete)
            unused = jnp.where(own == len(start), -jnp.pi * values**2, 0)  # Each integrates to 1.
            local = jnp.append(prior, 0)[own_terms].sum(axis=0) + unused.sum(axis=0)
            return prior[shared_terms].sum(), local + likelihood, local

        first = jnp.append(start, 0)[own]
        return (
            terms(first)[0],
            integrate(lambda values: terms(values)[1], first),
            integrate(lambda values: terms(values)[2], first),
        )


def _summed(parts: Integral, axis: int) -> Integral:
    shares = jnp.nan_to_num(jax.nn.softmax(parts.log_value, axis))
    return Integral(jax.nn.logsumexp(parts.log_value, axis), (shares * parts.error).sum(axis))
