"""What running the function shows: its sites, their priors, and the data that it observes."""

import inspect
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    ImproperUniform,
    Independent,
    MaskedDistribution,
    Unit,
    biject_to,
    constraints,
)

from countzoo.engine.chunks import map_units
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_FLAT, _VARIES, _MOST_NUMBERS = "flat", "...", 12


class Site(NamedTuple):
    """A latent or deterministic one."""

    shape: tuple[int, ...]
    prior: str
    """Empty for a deterministic site."""
    is_free: bool
    """Whether it is a latent that may take any real value."""
    in_sample_plate: bool


def read_sites(declaration: Callable[..., None], units: Arrays, shared: Arrays) -> dict[str, Site]:
    """From two runs that differ in every latent and in all that is a feature's own."""
    two = {
        name: np.stack([values[0], ~values[0] if values.dtype == bool else values[0] + 1])
        for name, values in units.items()
    }
    found = map_units(
        _sites, {"data": two, "point": np.arange(2.0)}, {"declaration": declaration, "data": shared}
    )
    return {
        name: Site(
            site["value"].shape[1:],
            _prior_text(site["prior"]),
            bool(site["is_free"][0]),
            bool(site["in_sample_plate"][0]),
        )
        for name, site in found.items()
    }


def observed_values(declaration: Callable[..., None], units: Arrays, shared: Arrays) -> Arrays:
    """Sites whose values move with the parameters, such as residuals, are no data. Without any other, as
    when the likelihood is a factor, the counts stand in."""
    sites = map_units(_observed_at_two_points, units, {"declaration": declaration, "data": shared})
    fixed = {
        site: np.array(values[:, 0])
        for site, values in sites.items()
        if np.array_equal(values[:, 0], values[:, 1], equal_nan=True)
    }
    return fixed or {"counts": units["counts"]}


def _trace_at(point: jax.Array, unit: Tree, shared: Tree) -> Tree:
    def latent(site: dict[str, Any]) -> jax.Array | None:
        if not _is_latent(site):
            return None
        support, shape = site["fn"].support, site["fn"].shape(site["kwargs"]["sample_shape"])
        if support.is_discrete:
            values = site["fn"].enumerate_support() if site["fn"].has_enumerate_support else None
            if values is None:
                return support.feasible_like(jnp.zeros(shape, int))
            return jnp.broadcast_to(jnp.where(point > 0, values[-1], values[0]), shape)
        transform = biject_to(support)
        return transform(jnp.full(transform.inverse_shape(shape), point))

    model = handlers.substitute(shared["declaration"], substitute_fn=latent)
    return handlers.trace(model).get_trace(**unit, **shared["data"])


def _observed_at_two_points(unit: Tree, shared: Tree) -> Tree:
    def observed_at(point: jax.Array) -> Tree:
        trace = _trace_at(point, unit, shared)
        # JAX would sort a plain dict, and leave-one-out takes the sites in the order of the declaration.
        return OrderedDict(
            (name, jnp.asarray(site["value"])) for name, site in trace.items() if _is_data(site)
        )

    return jax.vmap(observed_at)(jnp.arange(2.0))


def _sites(unit: Tree, shared: Tree) -> Tree:
    trace, samples = _trace_at(unit["point"], unit["data"], shared), len(unit["data"]["counts"])

    def plates(site: dict[str, Any]) -> set[str]:
        return {frame.name for frame in site.get("cond_indep_stack", ()) if frame.size == samples}

    sample_plates = {"sample"}.union(*(plates(site) for site in trace.values() if _is_data(site)))
    return OrderedDict(
        (
            name,
            {
                "value": jnp.asarray(site["value"]),
                "prior": _parameters(site["fn"]) if _is_latent(site) else {},
                "is_free": jnp.asarray(_is_latent(site) and _is_real(site["fn"].support)),
                "in_sample_plate": jnp.asarray(bool(plates(site) & sample_plates)),
            },
        )
        for name, site in trace.items()
        if _is_latent(site) or site["type"] == "deterministic"
    )


def _parameters(distribution: Any) -> Tree:
    """{family: {parameter: its values, another such tree, or NaN if it is neither}}."""
    while isinstance(distribution, Independent | ExpandedDistribution | MaskedDistribution):
        if isinstance(distribution, MaskedDistribution) and distribution._mask is False:
            return {_FLAT: jnp.zeros(())}
        distribution = distribution.base_dist
    if isinstance(distribution, ImproperUniform):
        return {_FLAT: jnp.zeros(())}
    parameters: Tree = OrderedDict()
    for name, parameter in inspect.signature(type(distribution).__init__).parameters.items():
        value = vars(distribution).get(name)
        if isinstance(value, Distribution):
            parameters[name] = _parameters(value)
        elif isinstance(value, int | float | np.number | np.ndarray | jax.Array):
            parameters[name] = jnp.asarray(value, float)
        elif name not in ("self", "validate_args") and parameter.default is not None:
            parameters[name] = jnp.asarray(jnp.nan)
    return {type(distribution).__name__: parameters}


def _prior_text(prior: Tree) -> str:
    """Such as "Normal(0, 1)". Dots stand for what differs between features or depends on other sites."""
    if not prior or _FLAT in prior:
        return _FLAT if prior else ""
    ((family, parameters),) = prior.items()
    texts = (
        _prior_text(each) if isinstance(each, dict) else _number_text(*each) for each in parameters.values()
    )
    return f"{family}({', '.join(texts)})"


def _number_text(values: np.ndarray, in_other_run: np.ndarray) -> str:
    if not np.array_equal(values, in_other_run):
        return _VARIES
    if len(np.unique(values)) == 1:
        return f"{values.flat[0]:g}"
    if values.ndim > 1 or values.size > _MOST_NUMBERS:
        return _VARIES
    return f"[{', '.join(f'{value:g}' for value in values)}]"


def _is_real(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_data(site: dict[str, Any]) -> bool:
    if site["type"] != "sample" or not site["is_observed"] or site["infer"].get("is_prior"):
        return False
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):  # A plate or a mask wraps it.
        distribution = distribution.base_dist
    return not isinstance(distribution, Unit)
