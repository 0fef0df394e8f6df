"""The `gibbs` backend: a model's own sweep, in several chains."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.inference.density import Density
from countzoo.inference.sampler import Sampler
from countzoo.numerics.chunks import Tree, lazily_taken, map_units
from countzoo.numerics.noise import substream
from countzoo.updates import GibbsUpdates


class Gibbs(Sampler):
    """A Gibbs sampler written for the model, started around each unit's mode."""

    name: ClassVar[str] = "gibbs"

    def _sample(self, units: Tree, shared: Tree, attempt: int) -> Tree:
        plan = {
            "attempt": np.int64(attempt),
            "thinning": np.int64(3**attempt),
            "num_warmup": np.int64(self.num_warmup * 3**attempt),
        }
        # Each chain is a row of its own, so that the chains of one large unit share the cores.
        count = len(units["stream"])
        unit, chain = np.divmod(np.arange(count * self.num_chains), self.num_chains)
        rows = lazily_taken({name: units[name] for name in ("data", "start", "stream")}, unit)
        run = map_units(
            _run_chain,
            rows | {"position": units["chains"][unit, chain], "chain": chain},
            shared | plan | {"num_chains": np.int64(self.num_chains)},
            widest=1,
            label="Sampling for hard units" if attempt else "Sampling",
        )
        positions, draws = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[2:]), run)
        return self._diagnose(positions, draws, {}, shared, attempt)


def _run_chain(unit: Tree, shared: Tree) -> Tree:
    density = Density(unit, shared)
    updates: GibbsUpdates = density.updates()
    stream = substream(unit["stream"], shared["attempt"])

    def sweep(index: jax.Array, carried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        position, record = carried
        position = updates.sweep(position, substream(stream, index * shared["num_chains"] + unit["chain"]))
        # A row is overwritten until its last sweep: through the warm-up, and through the thinning.
        row = jnp.maximum(index - shared["num_warmup"], 0) // shared["thinning"]
        return position, record.at[row].set(position)

    record = jnp.zeros((shared["num_samples"], len(unit["position"])))
    sweeps = shared["num_warmup"] + shared["num_samples"] * shared["thinning"]
    positions = jax.lax.fori_loop(0, sweeps, sweep, (unit["position"], record))[1][None]
    return positions, density.stored_sites(positions)
