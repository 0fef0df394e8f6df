"""For `Model.declared`: the site `log2_fc`, and arguments that are made only for the units asked for."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import numpyro

from countzoo.protocol import Problem
from countzoo.results.table import LOG2


def with_effect(problem: Problem, effect: Callable[[dict[str, Any]], jax.Array]) -> Problem:
    """`effect` gives the fold change in natural logs, from the declaration's arguments and sites by name."""
    declaration = problem.declaration

    @functools.wraps(declaration)  # So that `inspect` shows the model's own signature and source.
    def declared(*args: Any, **keywords: Any) -> None:
        with numpyro.handlers.trace() as trace:
            declaration(*args, **keywords)
        sites = {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}
        if "log2_fc" not in sites:
            numpyro.deterministic("log2_fc", effect(keywords | sites) / LOG2)

    return replace(problem, declaration=declared)


def with_contrast(problem: Problem, site: str, contrasts: list[np.ndarray]) -> Problem:
    """Each contrast is rows of weights on the first values of a vector site, which is in natural logs.

    The problem stays as it is unless they are one row in all.
    """
    if sum(map(len, contrasts)) != 1:
        return problem
    weights = contrasts[0][0]
    return with_effect(problem, lambda sites: sites[site][..., : len(weights)] @ weights)


def on_demand(
    arguments: Callable[[np.ndarray], dict[str, Any]], names: Iterable[str], count: int
) -> dict[str, Any]:
    """In place of the units' arguments with these `names`, if `arguments(rows)` is too costly for all."""
    remembered = functools.lru_cache(1)(lambda rows: arguments(np.array(rows)))
    return {name: _OnDemand(remembered, name, (count,)) for name in names}


@dataclass(frozen=True)
class _OnDemand:
    arguments: Callable[[tuple[int, ...]], dict[str, Any]]
    name: str
    shape: tuple[int]

    def __getitem__(self, rows: np.ndarray) -> Any:
        return self.arguments(tuple(rows))[self.name]
