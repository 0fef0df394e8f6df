"""Which axis of a site each plate is, so that its values can be labelled."""

from typing import Any

import jax
import jax.numpy as jnp

from countzoo.inference.density import Density


class Plates(Density):
    def axes(self) -> dict[str, dict[str, jax.Array]]:
        """The axis and its size, by site and then by plate."""
        return {
            name: {
                plate.name: jnp.array([axis, plate.size])
                for plate in site.get("cond_indep_stack", ())
                if (axis := _axis(site, plate)) is not None
            }
            for name, site in self._trace.items()
            if site["type"] in ("sample", "deterministic")
        }


def _axis(site: dict[str, Any], plate: Any) -> int | None:
    shape = jnp.shape(site["value"])
    if site["type"] == "sample":
        candidates = [len(shape) - site["fn"].event_dim + plate.dim]
    else:  # It does not say how many of its axes are an event's, and need not vary along the plate.
        candidates = list(range(len(shape) + plate.dim + 1))
    fitting = [axis for axis in candidates if axis >= 0 and shape[axis] == plate.size]
    return fitting[0] if len(fitting) == 1 else None
