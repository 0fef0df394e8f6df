"""A declaration's potential as a torch function: JAX computes its value and gradient, torch passes them on.

Pyro works on *whitened* points w, which stand for the positions `centre + scale @ w` of a unit.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyro
import torch

from countzoo.engine.chunks import map_units
from countzoo.engine.programs import compile_kernel
from countzoo.engine.runtime import double_precision
from countzoo.inference.density import Density
from countzoo.numerics.linalg import times
from countzoo.numerics.trees import Tree

Potential = Callable[[torch.Tensor], torch.Tensor]


def potential_of_units(units: Tree, shared: Tree, widest: int) -> Potential:
    """From points as unit x point x parameter to potentials as unit x point, on all cores."""

    def evaluate(points: np.ndarray) -> Tree:
        return map_units(_value_and_gradient, units | {"points": points}, shared, widest=widest)

    return lambda points: _Bridge.apply(points, evaluate)


def potential_of_one(unit: Tree, shared: Tree) -> Potential:
    """From one point to its potential, at the least cost per call. `unit` has a first axis of length 1."""
    unit = jax.tree.map(np.asarray, unit)
    program = compile_kernel(_value_and_gradient, unit | {"points": unit["centre"][None]}, shared)
    with double_precision():
        unit = jax.device_put(unit)

    def evaluate(point: np.ndarray) -> Tree:
        with double_precision():
            return [np.array(part)[0, 0] for part in program(unit | {"points": point[None, None]})]

    return lambda point: _Bridge.apply(point, evaluate)


@contextmanager
def isolated() -> Iterator[None]:
    """Neither see nor change the caller's random state, parameters, effect handlers and settings."""
    threads = torch.get_num_threads()
    # The tensors are small, and torch's threads would spin on the cores that JAX needs.
    torch.set_num_threads(1)
    try:
        with (
            torch.random.fork_rng(devices=[]),
            torch.inference_mode(False),
            torch.enable_grad(),
            pyro.get_param_store().scope(),
            pyro.poutine.block(),
            # A unit whose density is undefined must get a status, and not stop the others.
            pyro.validation_enabled(False),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", r"Encountered (NaN|[+-]inf)")
            yield
    finally:
        torch.set_num_threads(threads)


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, points: torch.Tensor, evaluate: Callable[[np.ndarray], Tree]) -> torch.Tensor:
        value, gradient = (torch.from_numpy(np.asarray(part)) for part in evaluate(points.detach().numpy()))
        context.gradient = gradient
        return value

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream[..., None] * context.gradient, None


def _value_and_gradient(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)

    def potential(point: jax.Array) -> jax.Array:
        return density.potential(unit["centre"] + times(unit["scale"], point))

    value, gradient = jax.vmap(jax.value_and_grad(potential))(unit["points"])
    # Pyro rejects a point of infinite energy, but fails on one of NaN or of minus infinity.
    return jnp.where(jnp.isfinite(value), value, jnp.inf), gradient
