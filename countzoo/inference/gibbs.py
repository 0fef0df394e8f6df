"""The `gibbs` backend: a model's own sweep, in several chains."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.engine.chunks import lazily_taken, map_units, put, take
from countzoo.engine.spill import allocate, by_pieces, pieces
from countzoo.inference.density import Density
from countzoo.inference.sampler import Sampler
from countzoo.numerics.noise import substream
from countzoo.numerics.trees import Tree
from countzoo.protocol.updates import GibbsUpdates

_SEGMENT = 50
"""Draws that a chain makes in one go. An interrupted run loses no more than that."""


class Gibbs(Sampler):
    """A Gibbs sampler written for the model, started around each unit's mode."""

    name: ClassVar[str] = "gibbs"

    def _sample(self, units: Tree, shared: Tree, attempt: int) -> Tree:
        # Each chain is a row of its own, so that the chains of one large unit share the cores.
        count, thinning = len(units["stream"]), 3**attempt
        unit, chain = np.divmod(np.arange(count * self.num_chains), self.num_chains)
        own = {name: units[name] for name in ("data", "start", "stream")}
        rows = lazily_taken(own, unit)
        rows |= {"position": units["chains"][unit, chain], "chain": chain}
        plan = {"attempt": attempt, "thinning": thinning, "num_chains": self.num_chains}

        def advance(first: int, last: int, label: str) -> np.ndarray:
            """By these draws, counted from the start of the warm-up. Gives a segment's positions."""
            span = jax.tree.map(np.int64, plan | {"first": first * thinning, "last": last * thinning})
            label += " for hard units" if attempt else ""
            rows["position"], record = map_units(_run_chain, rows, shared | span, widest=1, label=label)
            return record.reshape(count, self.num_chains, *record.shape[1:])

        for first in range(0, self.num_warmup, _SEGMENT):
            advance(first, min(first + _SEGMENT, self.num_warmup), f"Warming up ({first}/{self.num_warmup})")
        whole: Tree = None
        for first in range(0, self.num_samples, _SEGMENT):
            last = min(first + _SEGMENT, self.num_samples)
            record = advance(
                self.num_warmup + first, self.num_warmup + last, f"Sampling ({first}/{self.num_samples})"
            )
            sites = map_units(_sites, own | {"record": record}, shared, widest=1)
            part = take((record, sites), np.s_[:, :, : last - first])
            whole = whole or jax.tree.map(
                lambda leaf: allocate((*leaf.shape[:2], self.num_samples, *leaf.shape[3:]), leaf.dtype), part
            )
            for target, values in pieces((whole, part)):
                put(target, np.s_[:, :, first:last], values)
        verdicts = by_pieces(
            lambda each: self._diagnose(each[0], each[1], {}, shared, attempt) | {"draws": {}}, whole
        )
        return verdicts | {"draws": whole[1]}


def _run_chain(unit: Tree, shared: Tree) -> Tree:
    updates: GibbsUpdates = Density(unit, shared).updates()
    stream = substream(unit["stream"], shared["attempt"])

    def sweep(index: jax.Array, carried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        position, record = carried
        position = updates.sweep(position, substream(stream, index * shared["num_chains"] + unit["chain"]))
        # Under thinning, a row is overwritten until its last sweep.
        return position, record.at[(index - shared["first"]) // shared["thinning"]].set(position)

    record = jnp.tile(unit["position"], (_SEGMENT, 1))
    return jax.lax.fori_loop(shared["first"], shared["last"], sweep, (unit["position"], record))


def _sites(unit: Tree, shared: Tree) -> Tree:
    return Density(unit, shared).stored_sites(unit["record"])
