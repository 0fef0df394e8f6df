"""One gene's counts given its effects, with each count's own noise integrated out: for checks and LOO."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, ImproperUniform, constraints

from countzoo.design.new_samples import new_offsets
from countzoo.engine.chunks import take
from countzoo.models.mash.conditions import Layout
from countzoo.models.mash.state import State
from countzoo.models.mash.variational_em import Fitted
from countzoo.numerics.noise import generators, poisson
from countzoo.protocol import Problem

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def observed_problem(fitted: Fitted, layout: Layout, rows: np.ndarray, names: np.ndarray) -> Problem:
    genes = fitted.genes
    units = {
        "counts": genes.counts[rows][:, layout.replicate, layout.condition],
        "offset": genes.log_means(rows)[:, layout.replicate, layout.condition],
        "psi2": genes.psi2[rows],
    }
    shared = {"condition": layout.condition, "mixture": fitted.prior.mixture(), "subgroups": genes.subgroups}
    return Problem(given_effects, names, units, shared)


def in_new_samples(
    problem: Problem, state: State, samples: pd.DataFrame, condition: np.ndarray, size_factors: str
) -> Problem:
    """A new sample has the mean unwanted variation of its condition. NaN where a gene is `missing`."""
    layout, cells = state.layout, (state.layout.replicate, state.layout.condition)
    log_size, totals = state.log_size[cells], state.fitted.genes.counts.sum(axis=0)[cells]
    member = layout.condition[:, None] == condition
    offset = np.where(np.isfinite(problem.units["offset"]), problem.units["offset"], 0) - log_size
    measured = np.isfinite(problem.units["offset"]) @ member
    offset = np.where(measured, offset @ (member / member.sum(axis=0)), np.nan)

    # The layout names a replicate after its condition too.
    named = [f"{name}:{own}" for name, own in zip(layout.conditions[condition], samples.index, strict=True)]
    samples = samples.set_axis(np.where(np.isin(named, layout.samples), named, samples.index))
    depth = np.log(totals).mean() - log_size.mean()
    offset += new_offsets(log_size + depth, layout.samples, samples, size_factors) - depth
    units = problem.units | {"counts": np.zeros(offset.shape), "offset": offset}
    return replace(problem, units=units, shared=problem.shared | {"condition": condition})


def baseline_errors(problem: Problem, rows: np.ndarray, beta: np.ndarray, *, integrated: bool) -> np.ndarray:
    """A draw for each of beta's, from a normal approximation. A known baseline would flatter the LOO."""
    units, shared = take(problem.units, rows), problem.shared
    information = 1 / (units["psi2"][:, None] + 1 / (units["counts"] + 0.5))
    subgroups, member = shared["subgroups"], np.eye(beta.shape[-1])[shared["condition"]]
    weights = (information @ member)[:, None] * subgroups
    genes = zip(generators(1, problem.names[rows]), weights.sum(axis=2) ** -0.5, strict=True)
    errors = np.array([random.normal(0, sd, (*beta.shape[1:3], len(sd))) for random, sd in genes])
    if not integrated:
        return errors
    # Such draws of beta stray in their common level, which the baseline makes up for.
    strayed = beta - beta.mean(axis=(1, 2), keepdims=True)
    return errors - np.einsum("ghdc,gsc->ghds", strayed, weights / weights.sum(axis=2, keepdims=True))


def given_effects(
    counts: Array, offset: Array, psi2: Array, condition: Array, mixture: Any, subgroups: Array
) -> None:
    beta = numpyro.sample("beta", _Effects(*mixture))
    shift = numpyro.sample("baseline_error", ImproperUniform(constraints.real, (), subgroups.shape[:1]))
    centre = offset + (beta + shift @ subgroups)[condition]
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", PoissonLogNormal(centre, psi2), obs=counts)


class PoissonLogNormal(Distribution):
    """A Poisson count whose log rate is normal, by Gauss-Hermite quadrature around that rate's mode."""

    support = constraints.nonnegative_integer
    pytree_data_fields: ClassVar = ("centre", "spread")

    def __init__(self, centre: Array, variance: Array) -> None:
        self.centre, self.spread = centre, jnp.sqrt(variance)
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        centre, spread = self.centre, self.spread

        def newton(_: Array, z: Array) -> Array:
            rate = jnp.exp(centre + spread * z)
            return z + (spread * (value - rate) - z) / (1 + spread**2 * rate)

        seen = value + 0.5
        mode = jax.lax.fori_loop(
            0, 6, newton, spread * seen * (jnp.log(seen) - centre) / (1 + spread**2 * seen)
        )
        sd = 1 / jnp.sqrt(1 + spread**2 * jnp.exp(centre + spread * mode))
        z = mode[..., None] + sd[..., None] * _NODES
        log_rate = centre[..., None] + spread * z
        terms = value[..., None] * log_rate - jnp.exp(log_rate) + (_NODES**2 - z**2) / 2 + np.log(_WEIGHTS)
        return jax.nn.logsumexp(terms, axis=-1) + jnp.log(sd / math.sqrt(2 * math.pi)) - gammaln(value + 1)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        normal_key, poisson_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, sample_shape + self.batch_shape)
        return poisson(poisson_key, jnp.exp(self.centre + self.spread * noise))

    @property
    def mean(self) -> Array:
        return jnp.exp(self.centre + self.spread**2 / 2)


class _Effects(Distribution):
    """The prior of beta. Most of its components are singular, so it has no density."""

    support = constraints.real_vector
    pytree_data_fields: ClassVar = ("weights", "loadings", "diagonals")

    def __init__(self, weights: Array, loadings: Array, diagonals: Array) -> None:
        self.weights, self.loadings, self.diagonals = weights, loadings, diagonals
        super().__init__(event_shape=diagonals.shape[1:], validate_args=False)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        keys = jax.random.split(key, 3)
        chosen = jax.random.categorical(keys[0], jnp.log(self.weights), shape=sample_shape)
        shared = (
            jax.random.normal(keys[1], (*sample_shape, self.loadings.shape[1], 1)) * self.loadings[chosen]
        )
        own = jax.random.normal(keys[2], sample_shape + self.event_shape) * jnp.sqrt(self.diagonals[chosen])
        return shared.sum(axis=-2) + own
