"""Giving a declaration its own starting values, for `Model.declared`.

NumPyro starts a chain between -2 and 2 on each site's unconstrained scale. From there a mixture can end in
a minor mode or on a plateau, and stay. So that scale is shifted and stretched, which changes no density.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
from numpyro.distributions import Distribution, Independent, biject_to, constraints, transforms
from numpyro.primitives import Messenger

from countzoo.protocol import Arrays, Problem

_SPREAD = 0.1


def with_start(problem: Problem) -> Problem:
    """The declaration gains the argument `start`. Its sites must have no bounds."""
    declaration = problem.declaration

    @functools.wraps(declaration)
    def declared(*args: Any, start: Arrays | None = None, **keywords: Any) -> None:
        with _Starting(start or {}):
            declaration(*args, **keywords)

    return replace(problem, declaration=declared, units=problem.units | {"start": problem.start})


class _Starting(Messenger):
    def __init__(self, start: Arrays) -> None:
        self._start = start
        super().__init__()

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["name"] in self._start:
            site["fn"] = _Started(site["fn"], self._start[site["name"]])


class _Started(Independent):
    """The same distribution. NumPyro's pictures of a model look through an `Independent` for its name."""

    pytree_data_fields = ("start",)

    def __init__(self, distribution: Distribution, start: Any) -> None:
        self.start = start
        super().__init__(distribution, 0)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealsAround(self.start), self.event_dim)


class _RealsAround(constraints.Constraint):
    def __init__(self, centre: Any) -> None:
        self.centre = centre

    def __call__(self, value: Any) -> Any:
        return constraints.real(value)

    def feasible_like(self, prototype: Any) -> jax.Array:
        return jax.numpy.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.centre,), (("centre",), {})


biject_to.register(_RealsAround, lambda reals: transforms.AffineTransform(reals.centre, _SPREAD))
