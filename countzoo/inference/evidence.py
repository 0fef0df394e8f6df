"""Each unit's evidence: the probability of its data, with its latent sites integrated out.

It is an importance sample from a Student's t about the unit's mode. The random numbers are always the same,
so the estimate is a smooth function of the declaration's arguments, and its error nearly cancels in a
difference. A unit that this fits badly is *hard*: it gets more draws, from a t adapted to it once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import lazily_taken, map_units
from countzoo.inference.density import Density, kernel_inputs
from countzoo.inference.modes import ModeSearch
from countzoo.numerics.importance import Proposal, adapt, defined, effective_size
from countzoo.numerics.newton import autodiff, minimise
from countzoo.numerics.noise import substream
from countzoo.numerics.trees import Tree
from countzoo.protocol import Problem

LEAST_ESS = 20
_EASY_SHARE = 0.25
_HARD_DRAWS = 1024
_AT_ONCE = 32
_ROUGH = 1e-3
"""Newton's tolerance. The weights make up for the rest."""
_STREAM = 2**42
_LABEL = "Integrating"


class Evidence:
    """`logs` has each unit's, up to a constant, and `ess` the effective number of draws behind it."""

    def __init__(self, problem: Problem, seed: int, draws: int, near: np.ndarray | None = None) -> None:
        """`near` are earlier `modes` of these units, from which to search."""
        units, self._shared = kernel_inputs(problem, seed)
        self._draws = draws
        near = ModeSearch(problem).starts() if near is None else near
        self.logs, self.ess, modes, roots = self._about_modes(units | {"near": near})
        self.modes = np.where(np.isfinite(self.logs)[:, None], modes, near)
        self._hard = np.flatnonzero(self.ess < _EASY_SHARE * draws)
        self._easy = np.setdiff1d(np.arange(len(modes)), self._hard)
        self._easy_units = lazily_taken(units | {"near": self.modes}, self._easy)
        if len(self._hard):
            hard = lazily_taken(units, self._hard)
            start = {"mode": modes[self._hard], "root": roots[self._hard]}
            proposals = map_units(_adapted, hard | start, self._shared, widest=8, label=_LABEL)
            self._hard_units = hard | {"proposal": proposals}
            self.logs[self._hard], self.ess[self._hard] = self._from_proposals(self._hard_units)

    def logs_at(self, argument: str, values: np.ndarray) -> np.ndarray:
        """Units x values: the log evidence if one of the units' own arguments had each of these values."""
        logs = np.empty((len(self.logs), len(values)))

        def each_with_each(units: Tree, count: int) -> Tree:
            unit, value = np.divmod(np.arange(count * len(values)), len(values))
            pairs = lazily_taken(units, unit)
            return pairs | {"data": pairs["data"] | {argument: lazily_taken(values, value)}}

        if count := len(self._easy):
            found = self._about_modes(each_with_each(self._easy_units, count), reduce=_logs_alone)
            logs[self._easy] = found.reshape(count, -1)
        if count := len(self._hard):
            logs[self._hard] = self._from_proposals(each_with_each(self._hard_units, count))[0].reshape(
                count, -1
            )
        return logs

    def _about_modes(self, units: Tree, reduce: Tree = None) -> Tree:
        shared = self._shared | {"draws": self._draws}
        return map_units(_about_mode, units, shared, widest=64, reduce=reduce, label=_LABEL)

    def _from_proposals(self, units: Tree) -> Tree:
        return map_units(_from_proposal, units, self._shared, widest=8, label=_LABEL)


def _logs_alone(block: Tree) -> np.ndarray:
    return block[0]


def _about_mode(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    best = minimise(autodiff(density.potential), unit["near"], tolerance=_ROUGH, max_iterations=100)
    proposal = Proposal.of(best.position, best.root @ best.root.T)
    return *_estimate(density, proposal, unit["stream"], shared["draws"]), best.position, best.root


def _adapted(unit: Tree, shared: Tree) -> Proposal:
    density = Density(unit, shared)
    return adapt(
        lambda points: _log_densities(density, points)[:, None],
        jnp.ones(1),
        Proposal.of(unit["mode"], unit["root"] @ unit["root"].T),
        substream(unit["stream"], _STREAM + 1),
        _HARD_DRAWS,
    ).proposal


def _from_proposal(unit: Tree, shared: Tree) -> Tree:
    return _estimate(Density(unit, shared), unit["proposal"], unit["stream"], _HARD_DRAWS)


def _estimate(
    density: Density, proposal: Proposal, stream: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    half = proposal.draw(substream(stream, _STREAM), count // 2)
    points = jnp.concatenate([half, 2 * proposal.mean - half])
    log_weights = defined(_log_densities(density, points) - proposal.log_density(points))
    return jax.nn.logsumexp(log_weights) - np.log(count), effective_size(log_weights)


def _log_densities(density: Density, points: jax.Array) -> jax.Array:
    return -jax.lax.map(density.potential, points, batch_size=_AT_ONCE)
