"""Learning what all units share from the marginal likelihood, which is the product of their evidences."""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import logsumexp

from countzoo.errors import InputError, listed, warn
from countzoo.inference.cases import Cases, cases_of
from countzoo.inference.evidence import LEAST_ESS, Evidence
from countzoo.numerics import exploration
from countzoo.numerics.exploration import Peak
from countzoo.numerics.noise import stream_of
from countzoo.numerics.skewed import Skewed
from countzoo.protocol import Problem
from countzoo.protocol.hyperparameters import Hyperposterior, Shared, parts, values_at

_ARGUMENT = "_hyperposition"
_MOST_NUMBERS = 20
_FIRST_UNITS = 1000
_FEW_DRAWS, _MANY_DRAWS = 32, 256
_AFFORDABLE_UNITS = 2**15
"""So many evidences take a few seconds."""
_PAIRS_AT_ONCE = 2**20
_LEAST_SAMPLE = 50
_MOST_DOUBTFUL = 0.2
_WIDE = 0.25
"""An unconstrained sd, such as that of a scale's logarithm."""
_TYPICAL_VALUES = 8
_LEAST_PRECISION = 0.1
"""Of what the other units say, as a share of what all say. Below it one unit's quadratic is no guide."""


def learn_hyperparameters(problem: Problem, seed: int) -> Hyperposterior:
    prior, count = _Prior(problem.hyperpriors), len(problem.names)
    problem = replace(
        problem,
        declaration=functools.partial(_given, problem.declaration, prior.layout),
        units=problem.units | {_ARGUMENT: np.zeros((count, prior.size))},
    )
    cases = cases_of(problem)
    units = cases.as_units(problem)
    draws = _MANY_DRAWS if count <= _FIRST_UNITS // 4 else _FEW_DRAWS

    # Some of the units, each standing for several, lead the search most of the way.
    some = np.sort(np.argsort(stream_of(seed, problem.names))[:_FIRST_UNITS])
    rows = (some[:, None] * cases.size + np.arange(cases.size)).ravel()
    marginal = _Marginal(units.subset(rows), cases, prior, seed, draws, weight=count / len(some))
    start = max(prior.starts(), key=lambda point: marginal.near(point)(point[None])[0])
    peak = exploration.climb(marginal.near, Peak(start, 0.3 * np.eye(prior.size)))
    if len(some) < count and peak.found:
        marginal = _Marginal(units, cases, prior, seed, draws, weight=1)
        peak = exploration.climb(marginal.near, peak)
    log_density = marginal.near(peak.centre)
    marginal.check_integrals()
    if not peak.found:
        raise _not_learnt(prior, "The search for their best values did not end.")
    sample = exploration.sample(log_density, peak, _AFFORDABLE_UNITS // len(units.names), seed)
    if not sample.ess >= _LEAST_SAMPLE:
        raise _not_learnt(prior, "Their posterior is too far from a single peak to be sampled.")

    shape = Skewed.like(*sample)
    layout = [asdict(each) | {"shape": list(each.shape)} for each in prior.layout]
    typical = None
    if np.linalg.norm(shape.root, axis=1).max() > _WIDE:
        typical = shape.noise_of(exploration.representatives(sample, max(_TYPICAL_VALUES, 2 * prior.size)))
    return Hyperposterior(layout, prior.summary(sample), shape, *marginal.without_each_unit(shape), typical)


def _not_learnt(prior: "_Prior", reason: str) -> InputError:
    return InputError(
        f"The hyperparameters {listed(each.name for each in prior.layout)} could not be learnt. {reason} The "
        "data may not tell them apart: give them narrower hyperpriors, or fix one."
    )


def _given(declaration: Callable[..., None], layout: tuple[Shared, ...], /, **arguments: Any) -> None:
    values = values_at(layout, arguments.pop(_ARGUMENT))
    declaration(**arguments, **values)


class _Prior:
    """The hyperpriors, over one unconstrained vector."""

    def __init__(self, hyperpriors: dict[str, Any]) -> None:
        self._priors = list(hyperpriors.values())
        self.layout = tuple(Shared.of(name, prior) for name, prior in hyperpriors.items())
        self.size = sum(math.prod(each.free_shape) for each in self.layout)
        if self.size > _MOST_NUMBERS:
            raise InputError(
                f"The hyperpriors have {self.size} free numbers, and at most {_MOST_NUMBERS} can be learnt "
                "together. Estimate some of them first, and pass them in shared."
            )
        self._compiled = jax.jit(self._log_density)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._compiled(point) for point in points])

    def starts(self) -> list[np.ndarray]:
        """The origin and the priors' medians. Either may be absurd, and an improper prior has no median."""

        def medians(key: jax.Array) -> jax.Array:
            draws = [each.transform.inv(prior.sample(key, (15,))) for each, prior in self._pairs()]
            return jnp.concatenate([jnp.median(each, axis=0).ravel() for each in draws])

        starts = [np.zeros(self.size)]
        with suppress(NotImplementedError):
            starts.append(np.asarray(jax.jit(medians)(jax.random.key(0)), float))
        return starts

    def summary(self, sample: exploration.Sample) -> pd.DataFrame:
        def numbers(point: jax.Array) -> jax.Array:
            return jnp.concatenate([value.ravel() for value in values_at(self.layout, point).values()])

        values, weights = np.asarray(jax.jit(jax.vmap(numbers))(sample.points)), sample.weights
        mean = weights @ values
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
        columns = {
            "mean": mean,
            "sd": np.sqrt(weights @ (values - mean) ** 2),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, [label for each in self.layout for label in each.labels])

    def _pairs(self) -> list[tuple[Shared, Any]]:
        return list(zip(self.layout, self._priors, strict=True))

    def _log_density(self, point: jax.Array) -> jax.Array:
        total = jnp.zeros(())
        for (each, prior), part in zip(self._pairs(), parts(self.layout, point), strict=True):
            value = each.transform(part)
            total += prior.log_prob(value).sum() + each.transform.log_abs_det_jacobian(part, value).sum()
        return total


class _Marginal:
    """The hyperparameters' log posterior. It remembers each unit's part near the latest point."""

    def __init__(
        self, units: Problem, cases: Cases, prior: _Prior, seed: int, draws: int, weight: float
    ) -> None:
        self._units, self._cases, self._prior = units, cases.size, prior
        self._seed, self._draws, self._weight = seed, draws, weight
        self._modes: np.ndarray | None = None
        self._visits: list[tuple[np.ndarray, np.ndarray]] = []

    def near(self, point: np.ndarray) -> exploration.LogDensity:
        here = np.broadcast_to(point, (len(self._units.names), len(point)))
        units = replace(self._units, units=self._units.units | {_ARGUMENT: here})
        self._evidence = Evidence(units, self._seed, self._draws, self._modes)
        self._modes, self._point, self._visits = self._evidence.modes, point, []
        self._here = self._by_unit(self._evidence.logs)
        # A unit whose data are impossible, or missing, would veto every value.
        self._usable = np.isfinite(self._here)
        return self._log_density

    def check_integrals(self) -> None:
        names, logs = self._units.names[:: self._cases], self._evidence.logs.reshape(-1, self._cases)
        ess = self._evidence.ess.reshape(logs.shape)[np.arange(len(logs)), logs.argmax(axis=1)]
        doubtful = names[~self._usable | (ess < min(LEAST_ESS, self._draws / 4))]
        finding = (
            f"The latent sites of {len(doubtful):,} of {len(names):,} features ({listed(doubtful, 3)}) could "
            "not be integrated out accurately"
        )
        if len(doubtful) > _MOST_DOUBTFUL * len(names):
            raise InputError(
                f"{finding}, so the hyperparameters cannot be learnt. Check that the declaration can give "
                "these counts. Use fewer latents for each feature, and write one whose scale is another "
                "latent as that scale times a standard normal."
            )
        if len(doubtful):
            warn(f"{finding}, so the hyperparameters are less exact than their sd says.")

    def without_each_unit(self, shape: Skewed) -> tuple[np.ndarray, np.ndarray]:
        """The mean and root of the shape's noise, once a quadratic for the unit's own part is taken out."""
        points, logs = (np.concatenate(each) for each in zip(*self._visits, strict=True))
        noise = shape.noise_of(points)
        # An impossible value of some unit's is far out, and says nothing of the peak.
        weights = np.exp(-(noise**2).sum(axis=1) / 4) * np.isfinite(logs).all(axis=1)
        slopes, curvatures = exploration.quadratic(noise, np.where(np.isfinite(logs), logs, 0).T, weights)
        levels, directions = np.linalg.eigh(np.eye(noise.shape[1]) - curvatures)
        roots = directions / np.sqrt(np.maximum(levels, _LEAST_PRECISION))[:, None]
        return -np.einsum("uij,ukj,uk->ui", roots, roots, slopes), roots

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        totals, step = [], max(1, _PAIRS_AT_ONCE // len(self._units.names))
        for first in range(0, len(points), step):
            some = points[first : first + step]
            logs = np.tile(self._here, (len(some), 1))
            if (new := (some != self._point).any(axis=1)).any():
                logs[new] = self._by_unit(self._evidence.logs_at(_ARGUMENT, some[new])).T
            logs[:, ~self._usable] = 0
            if sum(each.size for _, each in self._visits) < 32 * _PAIRS_AT_ONCE:
                self._visits.append((some, logs))
            totals.append(
                logs.sum(axis=1) if self._usable.mean() > 1 - _MOST_DOUBTFUL else np.full(len(some), -np.inf)
            )
        values = self._weight * np.concatenate(totals) + self._prior.log_density(points)
        return np.where(np.isnan(values), -np.inf, values)

    def _by_unit(self, logs: np.ndarray) -> np.ndarray:
        return logsumexp(logs.reshape(-1, self._cases, *logs.shape[1:]), axis=1)
