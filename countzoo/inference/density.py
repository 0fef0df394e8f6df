"""A unit's NumPyro declaration as a density over one unconstrained vector, which is all a backend needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn

from countzoo.errors import InputError
from countzoo.inference import forward
from countzoo.inference.enumeration import DiscreteLatents, observed_sites
from countzoo.numerics.noise import stream_of
from countzoo.numerics.trees import Tree
from countzoo.protocol import Problem

Sites = dict[str, jax.Array]


def kernel_inputs(problem: Problem, seed: int | None, **constants: Any) -> tuple[Tree, Tree]:
    """The `units` and `shared` arguments of `map_units`, for a kernel that builds a `Density`.

    A kernel that draws no random numbers needs no seed.
    """
    units: Tree = {"data": problem.units, "start": problem.start}
    if seed is not None:
        units["stream"] = stream_of(seed, problem.names)
    code = {"declaration": problem.declaration, "updates": problem.updates, "integrated": problem.integrated}
    return units, {**code, "data": problem.shared, **constants}


class Density:
    """The density of one unit's continuous sites; discrete latents are summed out.

    Build it inside a kernel, from the kernel's two arguments. The problem's integrated sites are no part of
    `start`. They are zero, unless their values follow a position's own.
    """

    def __init__(self, unit: Tree, shared: Tree) -> None:
        self._unit, self._shared = unit, shared
        self._declaration: Callable[..., None] = shared["declaration"]
        self._updates: Callable[..., Any] = shared["updates"]
        self._arguments = {**unit["data"], **shared["data"]}
        self._discrete: Sites = {}
        start: Sites = {}

        def choose(site: dict[str, Any]) -> jax.Array | None:
            return self._starting_value(site, unit["start"], start)

        self._trace = handlers.trace(handlers.substitute(self._run, substitute_fn=choose)).get_trace()
        if not start:
            raise InputError("The declaration has nothing to estimate: give it a sample site without obs=.")
        self.latent, self.discrete = tuple(start), DiscreteLatents(self._trace)
        integrated = {name: start.pop(name) for name in shared["integrated"]}
        self.estimated, self.integrated_size = tuple(start), sum(value.size for value in integrated.values())
        whole, self._split = ravel_pytree((start, integrated))
        self.start = whole[: len(whole) - self.integrated_size]

    def potential(self, position: jax.Array) -> jax.Array:
        """Minus the log joint density, Jacobians included."""
        return self.discrete.potential(self._run, self._unravel(position))

    def sites(self, position: jax.Array) -> Sites:
        """The continuous latent and deterministic sites, on their own scales."""
        model = handlers.condition(self._run, self._discrete)
        sites = constrain_fn(model, (), {}, self._unravel(position), return_deterministic=True)
        return {name: jnp.asarray(value, float) for name, value in sites.items()}

    def stored_sites(self, positions: jax.Array) -> Sites:
        """`sites` for chains x draws of positions; in float32, whose rounding no Monte Carlo run can see."""
        sites = jax.vmap(jax.vmap(self.sites))(positions)
        return {name: draws.astype(jnp.float32) for name, draws in sites.items()}

    def given(self, sites: Sites) -> Callable[[], None]:
        """The declaration with these values of its continuous latents."""
        return handlers.substitute(self._run, {name: sites[name].astype(float) for name in self.latent})

    def updates(self) -> Any:
        """The model's hand-written steps for this unit; see `countzoo.protocol.updates`."""
        return self._updates(**self._arguments)

    def discrete_probabilities(self, sites: Sites) -> Sites:
        """Each discrete latent's distribution given the data and the continuous sites."""
        if not self._discrete:
            raise InputError("This model has no discrete latent site, so there are no probabilities to give.")
        return self.discrete.probabilities(self.given(sites))

    def log_likelihood(self, sites: Sites) -> Sites:
        """Of each observation given the continuous sites."""
        return dict(sorted(self.discrete.pointwise_log_likelihood(self.given(sites)).items()))

    def position(self, sites: Sites) -> jax.Array:
        """The inverse of `sites`."""
        start = {name: sites[name].astype(float) for name in self.latent}
        return Density(self._unit | {"start": start}, self._shared).start

    def flat_log_likelihood(self, position: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [terms.ravel() for terms in self.log_likelihood(self.sites(position)).values()]
        )

    def observations(self) -> tuple[jax.Array, jax.Array]:
        """All observed values, NaN where they are masked; and which of them are taken for continuous."""
        values, continuous = [], []
        for site in self._observed():
            values.append(jnp.where(forward.present(site["fn"]), site["value"], jnp.nan).ravel())
            # A user's own distribution may have no support.
            continuous.append(jnp.full(len(values[-1]), not getattr(site["fn"].support, "is_discrete", True)))
        return jnp.concatenate(values), jnp.concatenate(continuous)

    def term_weights(self) -> jax.Array:
        """The weight in the posterior of each term of `flat_log_likelihood`."""
        shapes = jax.eval_shape(self.log_likelihood, self.sites(self.start))
        # Sites that are joined into one term lie in the same plates, and have the first one's weights.
        scales = [self._trace.get(name, self._observed()[0])["scale"] for name in shapes]
        weights = [
            jnp.broadcast_to(1.0 if scale is None else scale, terms.shape).ravel()
            for scale, terms in zip(scales, shapes.values(), strict=True)
        ]
        return jnp.concatenate(weights)

    def draw_prior(self, key: jax.Array) -> Sites:
        return forward.draw_prior(self._run, key)

    def predict(self, sites: Sites, key: jax.Array) -> Sites:
        """New observations. A discrete latent of one observation is new too; the unit's own are not."""
        key, own_key = jax.random.split(key)
        model = self.given(sites)
        model = handlers.condition(model, self.discrete.draw(model, self.discrete.of_unit, own_key)[0])
        return forward.predict(model, self._trace, key)

    def _observed(self) -> list[dict[str, Any]]:
        return [self._trace[name] for name in observed_sites(self._trace)]

    def _unravel(self, position: jax.Array) -> Sites:
        if self.integrated_size and len(position) == len(self.start):
            position = jnp.pad(position, (0, self.integrated_size))
        estimated, integrated = self._split(position)
        return estimated | integrated

    def _run(self) -> None:
        self._declaration(**self._arguments)

    def _starting_value(self, site: dict[str, Any], given: Sites, start: Sites) -> jax.Array | None:
        """Also notes a continuous site's unconstrained value in `start`."""
        name = site["name"]
        if site["type"] == "param":
            raise InputError(
                f"Site {name!r} is a numpyro.param, which would stay at its initial value. "
                "Make it a sample site with a prior."
            )
        if site["type"] != "sample" or site["is_observed"]:
            return None
        distribution = site["fn"]
        shape = distribution.shape(site["kwargs"]["sample_shape"])
        if not distribution.support.is_discrete:
            transform = biject_to(distribution.support)
            start[name] = (
                transform.inv(given[name]) if name in given else jnp.zeros(transform.inverse_shape(shape))
            )
            return transform(start[name])
        if distribution.event_shape or not distribution.has_enumerate_support:
            raise InputError(
                f"Site {name!r} is a discrete latent ({type(distribution).__name__}) whose values cannot be "
                "enumerated. Use one with a finite support, such as Bernoulli or Categorical, and a "
                "plate in place of to_event."
            )
        self._discrete[name] = jnp.broadcast_to(distribution.enumerate_support()[0], shape)
        return self._discrete[name]
