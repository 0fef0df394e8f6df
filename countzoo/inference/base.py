"""What every backend can work out afterwards, from the declaration and its draws or mode."""

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import map_units, take
from countzoo.engine.runtime import physical_memory
from countzoo.errors import InputError
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.plates import Plates
from countzoo.inference.prior import Prior, flat_directions
from countzoo.numerics.noise import as_key, substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Backend, Features, LeaveOneOut, Posterior, PriorPredictive, Problem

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
        from countzoo.inference.marginal import integrated_log_likelihood

        integrated = integrated_log_likelihood(problem, draws, rows)
        return integrated or self._map_draws(_log_likelihood, problem, draws, rows)

    def predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        return self._map_draws(_predict, problem, draws, rows)

    def prior(self, problem: Problem, rows: np.ndarray, count: int) -> Arrays:
        units, shared = kernel_inputs(problem, self.seed, count=count)
        return map_units(_draw_prior, take(units, rows), shared, widest=16)

    def log_prior(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> Arrays:
        return self._map_draws(_log_prior, problem, draws, rows)

    def prior_predictive(self, problem: Problem, draws: Arrays, rows: np.ndarray) -> PriorPredictive:
        information = self._map_draws(_information, problem, draws, rows)
        flat = {name: flat_directions(each) for name, each in information.items()}
        diagonals = {name: each if each.ndim == 2 else each.diagonal(0, 1, 2) for name, each in flat.items()}
        shares = {name: round(float(each.mean()), 9) for name, each in diagonals.items() if each.size}
        if all(share == 1 for share in shares.values()):
            return PriorPredictive({}, shares, np.zeros(len(rows)))
        new, lost = self._map_draws(_predict_from_prior, problem, draws, rows, flat=flat)
        return PriorPredictive(new, shares, lost)

    def plates(self, problem: Problem) -> dict[str, dict[str, list[int]]]:
        units, shared = kernel_inputs(problem, None)
        found = map_units(_plates, take(units, np.arange(1)), shared, widest=1)
        return jax.tree.map(lambda each: each[0].tolist(), found)

    def leave_one_out(
        self, features: Features, draws: Arrays, rows: np.ndarray, observations: int
    ) -> LeaveOneOut:
        from countzoo.inference.loo import leave_one_out

        exact = self.exact and not features.approximate
        return leave_one_out(features, draws, rows, observations, exact=exact, seed=self.seed)

    def _map_draws(
        self, kernel: Tree, problem: Problem, draws: Arrays, rows: np.ndarray, **own: Tree
    ) -> Tree:
        units, shared = kernel_inputs(problem, self.seed)
        size = max((int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(problem.units)), default=1)
        widest = _VALUES_PER_BLOCK // (size * int(np.prod(next(iter(draws.values())).shape[1:3])))
        units = take(units, rows) | {"draws": draws} | own
        return map_units(kernel, units, shared, widest=min(max(widest, 1), 64))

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
    draws = _as_one_chain(unit["draws"])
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


def _log_prior(unit: Tree, shared: Tree) -> Tree:
    prior = Prior(unit, shared)
    return jax.lax.map(lambda chain: jax.lax.map(prior.log_prior, chain), unit["draws"])


def _predict(unit: Tree, shared: Tree) -> Tree:
    density = Prior(unit, shared)
    shape = unit["draws"][density.latent[0]].shape[:2]

    def of_draw(draw: Tree) -> Tree:
        (sites, sound), stream = density.defined(draw[0]), draw[1]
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


def _information(unit: Tree, shared: Tree) -> Tree:
    key = as_key(substream(unit["stream"], _PRIOR - 1))
    return Prior(unit, shared).information(_as_one_chain(unit["draws"]), key)


def _predict_from_prior(unit: Tree, shared: Tree) -> Tree:
    prior, draws = Prior(unit, shared), _as_one_chain(unit["draws"])
    streams = substream(unit["stream"], _PRIOR + jnp.arange(len(draws[prior.latent[0]])))
    new, lost = jax.lax.map(
        lambda draw: prior.predict_from_prior(draw[0], unit["flat"], as_key(draw[1])), (draws, streams)
    )
    return {name: values[None] for name, values in new.items()}, lost.mean()


def _plates(unit: Tree, shared: Tree) -> Tree:
    return Plates(unit, shared).axes()


def _as_one_chain(draws: Tree) -> Tree:
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), draws)
