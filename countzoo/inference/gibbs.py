"""The `gibbs` backend: a model's own sweep, in several chains."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.inference.density import Density
from countzoo.inference.sampler import Sampler
from countzoo.numerics.chunks import Tree, map_units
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
        return map_units(
            _run_chains,
            units,
            shared | plan,
            widest=1,
            reduce=lambda block: self._diagnose(block[0], block[1], stats={}, attempt=attempt),
            label="Sampling for hard units" if attempt else "Sampling",
        )


def _run_chains(unit: Tree, shared: Tree) -> Tree:
    density, num_chains = Density(unit, shared), len(unit["chains"])
    updates: GibbsUpdates = density.updates()
    stream = substream(unit["stream"], shared["attempt"])

    def sweep(index: jax.Array, carried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        chains, record = carried
        chains = jax.vmap(updates.sweep)(
            chains, substream(stream, index * num_chains + jnp.arange(num_chains))
        )
        # A row is overwritten until its last sweep: through the warm-up, and through the thinning.
        row = jnp.maximum(index - shared["num_warmup"], 0) // shared["thinning"]
        return chains, record.at[:, row].set(chains)

    record = jnp.zeros((num_chains, shared["num_samples"], len(unit["position"])))
    sweeps = shared["num_warmup"] + shared["num_samples"] * shared["thinning"]
    _, positions = jax.lax.fori_loop(0, sweeps, sweep, (unit["chains"], record))
    return positions, density.stored_sites(positions)
