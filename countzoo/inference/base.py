"""What every backend can work out afterwards, from the declaration and its draws or mode."""

import jax
import numpy as np

from countzoo.errors import InputError
from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.chunks import Tree, map_units, take
from countzoo.numerics.runtime import physical_memory
from countzoo.protocol import Arrays, Backend, Posterior, Problem


class DeclarationBackend(Backend):
    def probabilities(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        at_mode = posterior.mode and {
            name: value[:, None, None] for name, value in posterior.mode.values.items()
        }
        found = _map_draws(_mean_probabilities, problem, take(at_mode or posterior.draws, rows), rows)
        for values in found.values():
            values[~posterior.converged[rows]] = np.nan
        return found

    def log_likelihood(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        return _map_draws(_log_likelihood, problem, draws, rows)

    @staticmethod
    def _require_memory(problem: Problem, draws: int) -> None:
        """Refuse at once what would fill the memory after hours. Sites without a start are not counted."""
        needed = 4 * draws * sum(values[0].size for values in problem.start.values())
        if needed > physical_memory():
            raise InputError(
                f"The draws would take {needed / 2**30:,.0f} GB, more memory than there is. Ask for fewer "
                "features or a smaller num_samples."
            )


def _map_draws(kernel: Tree, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
    units, shared = kernel_inputs(problem, seed=0)
    return map_units(kernel, take(units, rows) | {"draws": draws}, shared, widest=64)


def _mean_probabilities(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    draws = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), unit["draws"])
    count = len(draws[density.latent[0]])

    def add(total: Tree, sites: Tree) -> tuple[Tree, None]:
        return jax.tree.map(
            lambda old, new: old + new / count, total, density.discrete_probabilities(sites)
        ), None

    shapes = jax.eval_shape(density.discrete_probabilities, take(draws, 0))
    return jax.lax.scan(add, jax.tree.map(jax.numpy.zeros_like, shapes), draws)[0]


def _log_likelihood(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    return jax.lax.map(lambda chain: jax.lax.map(density.log_likelihood, chain), unit["draws"])
