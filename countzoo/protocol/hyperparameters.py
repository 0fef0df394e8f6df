"""Parameters that all units share: their posterior as plain data, and how it reaches each unit.

Given the others' data, a unit and the shared parameters are a small model of their own, in which the shared
ones have for their prior what the other units say of them. That model is the unit's declaration afterwards.
So every backend and every check allows for their uncertainty, and no unit's data count twice.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import Distribution, Normal, biject_to, constraints
from numpyro.distributions.transforms import Transform

from countzoo.errors import InputError
from countzoo.numerics.linalg import times
from countzoo.numerics.skewed import Skewed, bent
from countzoo.protocol import Problem

SITE = "shared_noise"


@dataclass(frozen=True)
class Shared:
    """One of them, as far as it takes to find its value in an unconstrained vector."""

    name: str
    shape: tuple[int, ...]
    lower: float
    upper: float
    simplex: bool

    @classmethod
    def of(cls, name: str, prior: Distribution) -> "Shared":
        support = prior.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        bounds = [np.unique(getattr(support, f"{end}_bound", sign * math.inf)) for end, sign in _ENDS]
        simplex = isinstance(support, type(constraints.simplex))
        if support.is_discrete or (support.event_dim and not simplex) or max(map(len, bounds)) > 1:
            raise InputError(
                f"The hyperprior of {name!r} is a {type(prior).__name__}, whose values cannot be learnt. "
                "Give one of continuous numbers with the same limits, or a Dirichlet."
            )
        if not bounds[0][0] < bounds[1][0]:
            raise InputError(f"The hyperprior of {name!r} has a lower limit that is not below its upper one.")
        return cls(name, prior.shape(), float(bounds[0][0]), float(bounds[1][0]), simplex)

    @property
    def transform(self) -> Transform:
        if self.simplex:
            return biject_to(constraints.simplex)
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return biject_to(constraints.interval(self.lower, self.upper))
        if math.isfinite(self.upper):
            return biject_to(constraints.less_than(self.upper))
        return biject_to(
            constraints.greater_than(self.lower) if math.isfinite(self.lower) else constraints.real
        )

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.transform.inverse_shape(self.shape)

    @property
    def labels(self) -> list[str]:
        return [self.name + (str(list(index)) if index else "") for index in np.ndindex(self.shape)]


_ENDS = (("lower", -1), ("upper", 1))


def parts(layout: tuple[Shared, ...], position: jax.Array) -> list[jax.Array]:
    """An unconstrained vector, cut into each parameter's part."""
    ends = np.cumsum([math.prod(each.free_shape) for each in layout])
    return [
        part.reshape(each.free_shape)
        for each, part in zip(layout, jnp.split(position, ends[:-1]), strict=True)
    ]


def values_at(layout: tuple[Shared, ...], position: jax.Array) -> dict[str, jax.Array]:
    return {
        each.name: each.transform(part) for each, part in zip(layout, parts(layout, position), strict=True)
    }


@dataclass(frozen=True)
class Hyperposterior:
    layout: list[dict[str, Any]]
    """The fields of each `Shared`."""
    summary: pd.DataFrame
    """A row for each number, on its own scale."""
    shape: Skewed
    """Their unconstrained posterior, as a function of standard normal noise."""
    means: np.ndarray
    roots: np.ndarray
    """For each unit, the mean of that noise given the other units alone, and a root of its covariance."""
    typical: np.ndarray | None
    """If the posterior is wide: a few equally likely values of the noise. A wide scale and its latents
    form a funnel, which defeats a search and a sampler alike, so the units are fitted at these."""

    def within(self, problem: Problem) -> Problem:
        """The problem with the shared parameters as latents of each unit."""
        layout = tuple(replace(Shared(**each), shape=tuple(each["shape"])) for each in self.layout)
        sharing, known = functools.partial(_sharing, problem.declaration, layout), {}
        if self.typical is not None:
            known[SITE] = np.linalg.solve(self.roots, self.typical.T - self.means[..., None]).swapaxes(1, 2)
        return replace(
            problem,
            declaration=functools.update_wrapper(sharing, problem.declaration),  # For `inspect`.
            units=problem.units | {"others_mean": self.means, "others_root": self.roots},
            shared=problem.shared | {"hyperposterior": (self.shape.centre, self.shape.root, self.shape.bend)},
            hyperpriors={},
            known_posterior=known,
        )


def _sharing(
    declaration: Callable[..., None],
    layout: tuple[Shared, ...],
    /,
    others_mean: jax.Array,
    others_root: jax.Array,
    hyperposterior: tuple[jax.Array, ...],
    **arguments: Any,
) -> None:
    centre, root, bend = hyperposterior
    noise = numpyro.sample(SITE, Normal().expand(others_mean.shape).to_event(1))
    position = centre + times(root, bent(others_mean + times(others_root, noise), bend))
    shared = {name: numpyro.deterministic(name, value) for name, value in values_at(layout, position).items()}
    declaration(**arguments, **shared)
