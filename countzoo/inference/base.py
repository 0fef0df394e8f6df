"""What every backend can work out afterwards, from the declaration and its draws or mode."""

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units, take
from countzoo.engine.runtime import physical_memory
from countzoo.errors import InputError
from countzoo.inference.density import Density, kernel_inputs
from countzoo.numerics.noise import as_key, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Backend, Features, LeaveOneOut, Posterior, Problem

_VALUES_PER_BLOCK = 2**20
# Apart from the streams with which a backend made the draws.
_PRIOR, _PREDICTIVE = 2**40, 2**41


class DeclarationBackend(Backend):
    def probabilities(self, problem: Problem, posterior: Posterior, rows: np.ndarray) -> Arrays:
        if posterior.mode:
            draws = {name: value[rows, None, None] for name, value in posterior.mode.values.items()}
        else:
            draws = self.draws(problem, posterior, rows)
        found = self._map_draws(_mean_probabilities, problem, draws, rows)
        for values in found.values():
            values[~posterior.converged[rows]] = np.nan
        return found

    def log_likelihood(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        return self._map_draws(_log_likelihood, problem, draws, rows)

    def predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        return self._map_draws(_predict, problem, draws, rows)

    def prior(self, problem: Problem, rows: np.ndarray, count: int) -> Arrays:
        units, shared = kernel_inputs(problem, self.seed, count=count)
        return map_units(_draw_prior, take(units, rows), shared, widest=16)

    def leave_one_out(
        self, features: Features, draws: Arrays, rows: np.ndarray, observations: int
    ) -> LeaveOneOut:
        from countzoo.inference.loo import leave_one_out

        exact = self.exact and not features.approximate
        return leave_one_out(features, draws, rows, observations, exact=exact, seed=self.seed)

    def _map_draws(self, kernel: Tree, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        units, shared = kernel_inputs(problem, self.seed)
        size = max((int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(problem.units)), default=1)
        widest = _VALUES_PER_BLOCK // (size * int(np.prod(next(iter(draws.values())).shape[1:3])))
        return map_units(kernel, take(units, rows) | {"draws": draws}, shared, widest=min(max(widest, 1), 64))

    @staticmethod
    def _require_memory(problem: Problem, draws: int) -> None:
        """Refuse at once what would fill the memory after hours. Sites without a start are not counted."""
        needed = 4 * draws * sum(values[0].size for values in problem.start.values())
        if needed > physical_memory():
            raise InputError(
                f"The draws would take {needed / 2**30:,.0f} GB, more memory than there is. Ask for fewer "
                "features or a smaller num_samples."
            )


def _mean_probabilities(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    draws = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), unit["draws"])
    count = len(draws[density.latent[0]])

    def add(total: Tree, sites: Tree) -> tuple[Tree, None]:
        return jax.tree.map(
            lambda old, new: old + new / count, total, density.discrete_probabilities(sites)
        ), None

    shapes = jax.eval_shape(density.discrete_probabilities, take(draws, 0))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), draws)[0]


def _log_likelihood(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    return jax.lax.map(lambda chain: jax.lax.map(density.log_likelihood, chain), unit["draws"])


def _predict(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    shape = unit["draws"][density.latent[0]].shape[:2]

    def of_draw(draw: Tree) -> Tree:
        sites, stream = draw
        # A sampler of counts need not end if its parameters are undefined.
        sound = jnp.array([jnp.isfinite(sites[name]).all() for name in density.latent]).all()
        start = density.sites(density.start)
        sites = sites | {name: jnp.where(sound, sites[name], start[name]) for name in density.latent}
        return {
            name: jnp.where(sound, new, jnp.nan)
            for name, new in density.predict(sites, as_key(stream)).items()
        }

    streams = substream(unit["stream"], _PREDICTIVE + jnp.arange(np.prod(shape)).reshape(shape))
    return jax.lax.map(lambda chain: jax.lax.map(of_draw, chain), (unit["draws"], streams))


def _draw_prior(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    streams = substream(unit["stream"], _PRIOR + jnp.arange(shared["count"]))
    draws = jax.lax.map(lambda stream: density.draw_prior(as_key(stream)), streams)
    return {name: values[None] for name, values in draws.items()}
