"""Running a declaration forwards: draws from its prior, and new data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import ImproperUniform, MaskedDistribution, Unit

from countzoo.inference.enumeration import Trace, observed_sites

Sites = dict[str, jax.Array]


def draw_prior(model: Callable[[], None], key: jax.Array) -> Sites:
    """The latent and deterministic sites. Those with an improper prior, and all that follow, are NaN."""

    def improper(site: dict[str, Any]) -> jax.Array | None:
        if site["type"] == "sample" and not site["is_observed"] and is_improper(site["fn"]):
            return jnp.full(site["fn"].shape(), jnp.nan)
        return None

    trace = handlers.trace(handlers.seed(handlers.substitute(model, substitute_fn=improper), key)).get_trace()
    return {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])
    }


def predict(model: Callable[[], None], structure: Trace, key: jax.Array) -> Sites:
    """New values of the observed sites; NaN where they are masked. Latents that are not set are drawn too."""
    model_key, *keys = jax.random.split(key, 1 + len(structure))
    trace, new = handlers.trace(handlers.seed(model, model_key)).get_trace(), {}
    for name, own_key in zip(observed_sites(structure), keys, strict=False):
        distribution = trace[name]["fn"]
        if not isinstance(distribution, Unit):
            new[name] = jnp.where(present(distribution), distribution.sample(own_key), jnp.nan)
    return new


def is_improper(distribution: Any) -> bool:
    if isinstance(distribution, MaskedDistribution) and distribution._mask is False:
        return True
    inner = getattr(distribution, "base_dist", None)
    return isinstance(distribution, ImproperUniform) or (inner is not None and is_improper(inner))


def present(distribution: Any) -> Any:
    """Where its values are not masked."""
    within = present(distribution.base_dist) if hasattr(distribution, "base_dist") else True
    if not isinstance(distribution, MaskedDistribution):
        return within
    mask = distribution._mask
    return jnp.reshape(mask, jnp.shape(mask) + (1,) * distribution.event_dim) & within
