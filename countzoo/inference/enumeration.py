"""Discrete latent sites: summed out, and afterwards recovered as probabilities.

A latent of each observation is summed out by NumPyro's enumeration. The latents of a whole unit, such as
whether a gene changes, take their values in turn: each combination is a *case*. So a declaration may use
those in any way, whereas an enumerated one has to broadcast.
"""

import importlib
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer.util import log_density, potential_energy
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from countzoo.errors import InputError, listed
from countzoo.numerics.trees import Tree

Model = Callable[[], None]
Trace = dict[str, dict[str, Any]]
Sites = dict[str, jax.Array]

MOST_CASES = 256
"""Of several latents together. Beyond that they are enumerated too."""


class DiscreteLatents:
    """Those of an ordinary trace. The methods take the model without arguments that made it."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self._observed = trace, observed_sites(trace)
        self.sites = {
            name: site
            for name, site in trace.items()
            if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete
        }
        plates = {plate.name for name in self._observed for plate in trace[name]["cond_indep_stack"]}
        self.of_unit = [
            name
            for name, site in self.sites.items()
            if not any(plate.name in plates for plate in site["cond_indep_stack"])
        ]
        self.cases = _cases({name: self.sites[name] for name in self.of_unit})
        self.enumerated = [name for name in self.sites if name not in self.cases]

    def potential(self, model: Model, unconstrained: Sites) -> jax.Array:
        def of_case(model: Model) -> jax.Array:
            return potential_energy(
                self._enumerating(model), (), {}, unconstrained, enum=bool(self.enumerated)
            )

        return -jax.nn.logsumexp(-self._by_case(of_case, model)) if self.cases else of_case(model)

    def log_evidence(self, model: Model) -> jax.Array:
        """Of a model that is given its continuous sites, as are the ones below."""
        return jax.nn.logsumexp(self._by_case(self._log_joint, model))

    def probabilities(self, model: Model) -> Sites:
        """Each site's marginal distribution, with its values along a last axis.

        Adding t to the log density wherever a site takes one value gives a log evidence whose slope in t, at
        zero, is that value's probability. So one gradient gives them all, however the sites depend on each
        other.
        """
        zeros = {name: jnp.zeros((*_shape(site), len(_values(site)))) for name, site in self.sites.items()}
        return jax.grad(lambda tilts: self.log_evidence(_Tilted(model, tilts)))(zeros)

    def draw(self, model: Model, names: Iterable[str], key: jax.Array) -> tuple[Sites, jax.Array]:
        """Values of these sites given the data, and their log probability.

        The unit's come first. Given those, the elements of a plate are independent.
        """
        drawn: Sites = {}
        total = jnp.zeros(())
        if self.cases:
            shares = jax.nn.log_softmax(self._by_case(self._log_joint, model))
            case = jax.random.categorical(key, shares)
            drawn, total = {name: values[case] for name, values in self.cases.items()}, shares[case]
        later = sorted(set(names) - set(drawn), key=lambda name: (len(_shape(self.sites[name])), name))
        for number, name in enumerate(later):
            remaining = DiscreteLatents({n: site for n, site in self._trace.items() if n not in drawn})
            shares = jnp.log(remaining.probabilities(handlers.condition(model, drawn))[name])
            index = jax.random.categorical(jax.random.fold_in(key, number), shares)
            drawn = drawn | {name: _values(self.sites[name])[index]}
            total += jnp.take_along_axis(shares, index[..., None], axis=-1).sum()
        return drawn, total

    def error(self, model: Model, key: jax.Array) -> jax.Array:
        """By how much enumeration gets the log density of some values wrong, relatively. It should not."""
        drawn, log_probability = self.draw(model, self.sites, key)
        plain = log_density(handlers.condition(model, drawn), (), {}, {})[0]
        return jnp.abs(self.log_evidence(model) + log_probability - plain) / (1 + jnp.abs(plain))

    def dependents(self, model: Model) -> tuple[set[str], set[str]]:
        """Those on which a deterministic site depends, and those on which a continuous one's prior does."""

        def outputs(**values: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
            sites = handlers.trace(handlers.condition(model, values)).get_trace().values()
            latent = [site for site in sites if site["type"] == "sample" and not site["is_observed"]]
            derived = [site["value"] for site in sites if site["type"] == "deterministic"]
            return derived, [site["fn"].log_prob(site["value"]) for site in latent]

        derived, priors = eval_provenance(
            outputs, **{name: site["value"] for name, site in self.sites.items()}
        )
        return set().union(*derived), set().union(*priors)

    def pointwise_log_likelihood(self, model: Model) -> Sites:
        """Each observation's log density given the others and the continuous sites, unscaled.

        Sites that share a discrete latent are not independent once it is summed out, so they give one array,
        named "gene_guide" for the sites "gene" and "guide".
        """
        if not self.sites:
            sites = handlers.trace(model).get_trace()
            return {name: sites[name]["fn"].log_prob(sites[name]["value"]) for name in self._observed}
        if len({self._plates(name) for name in [*self.enumerated, *self._observed]}) > 1 or (
            set(self.enumerated) & set(self.of_unit)
        ):
            raise InputError(
                f"A pointwise log-likelihood needs {listed(self._observed)} to lie in the same plates, and "
                f"each of {listed(self.sites)} in those too or, with at most {MOST_CASES} combinations of "
                "their values, in none."
            )
        if not self.cases:
            return {"_".join(self._observed): self._own_terms(model)}
        # Each observation is judged under what the others say of the case.
        joint, own = self._by_case(lambda model: (self._log_joint(model), self._own_terms(model)), model)
        scale = self._trace[self._observed[0]]["scale"]
        others = joint.reshape(-1, *(1,) * (own.ndim - 1)) - (1 if scale is None else scale) * own
        shares = jax.nn.log_softmax(jnp.where(jnp.isfinite(own), others, -jnp.inf), axis=0)
        return {"_".join(self._observed): jax.nn.logsumexp(shares + own, axis=0)}

    def _own_terms(self, model: Model) -> jax.Array:
        """Each observation's log density within a case."""
        if self.enumerated:
            with _funsor().plate_to_enum_plate():
                sites = _funsor().trace(self._enumerating(model)).get_trace()
        else:
            sites = handlers.trace(model).get_trace()

        def summed_out(names: list[str]) -> jax.Array:
            joint = sum((sites[name]["fn"].log_prob(sites[name]["value"]) for name in names), jnp.zeros(()))
            axes = joint.ndim - _plate_depth(self._trace) if self.enumerated else 0
            return jax.nn.logsumexp(joint, axis=tuple(range(axes)))

        if not self.enumerated:
            return summed_out(self._observed)
        local = [
            name
            for name, site in self._trace.items()
            if site["type"] == "sample"
            and self._plates(name) == self._plates(self._observed[0])
            and name not in self._observed
        ]
        # An observation's continuous latents may say something of its discrete ones.
        given = summed_out(local) if len(local) > len(self.enumerated) else 0
        return summed_out([*local, *self._observed]) - given

    def _plates(self, name: str) -> tuple:
        return tuple(self._trace[name]["cond_indep_stack"])

    def _log_joint(self, model: Model) -> jax.Array:
        return (_funsor().log_density if self.enumerated else log_density)(
            self._enumerating(model), (), {}, {}
        )[0]

    def _by_case(self, function: Callable[[Model], Tree], model: Model) -> Tree:
        if not self.cases:
            return jax.tree.map(lambda leaf: leaf[None], function(model))
        return jax.vmap(lambda case: function(handlers.condition(model, case)))(self.cases)

    def _enumerating(self, model: Model) -> Model:
        """The model with each enumerated latent's values along a new axis, left of all plates."""
        if not self.enumerated:
            return model
        first = -1 - _plate_depth(self._trace)
        return _funsor().enum(_funsor().config_enumerate(model), first_available_dim=first)


def observed_sites(trace: Trace) -> list[str]:
    return [
        name
        for name, site in trace.items()
        # A factor that belongs to the prior says so with infer={"is_prior": True}.
        if site["type"] == "sample" and site["is_observed"] and not site["infer"].get("is_prior")
    ]


def _cases(sites: Trace) -> Sites:
    """Every combination of the sites' values, along a first axis; nothing if there are too many."""
    sizes = [math.prod(_shape(site)) for site in sites.values()]
    choices = np.repeat([len(_values(site)) for site in sites.values()], sizes).tolist()
    if not sites or (len(choices) > 1 and math.prod(choices) > MOST_CASES):
        return {}
    table = np.array(list(itertools.product(*map(range, choices))))
    return {
        name: _values(site)[indices].reshape(-1, *_shape(site))
        for (name, site), indices in zip(
            sites.items(), np.split(table, np.cumsum(sizes)[:-1], axis=1), strict=True
        )
    }


def _shape(site: dict[str, Any]) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"]["sample_shape"])


def _values(site: dict[str, Any]) -> jax.Array:
    """Those that each of its elements can take."""
    return site["fn"].enumerate_support(expand=False).ravel()


class _Tilted(Messenger):
    def __init__(self, model: Model, tilts: dict[str, jax.Array]) -> None:
        self._tilts = tilts
        super().__init__(model)

    def postprocess_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["name"] in self._tilts:
            tilt = jnp.where(site["value"][..., None] == _values(site), self._tilts[site["name"]], 0).sum(-1)
            numpyro.factor(f"_tilt_{site['name']}", tilt)


def _plate_depth(trace: Trace) -> int:
    sampled = (site for site in trace.values() if site["type"] == "sample")
    return max((-plate.dim for site in sampled for plate in site["cond_indep_stack"]), default=0)


def _funsor() -> Any:
    # Imported on first use: a model without discrete latents need not wait for it.
    return importlib.import_module("numpyro.contrib.funsor")
