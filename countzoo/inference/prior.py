"""A declaration's prior: its density under the posterior's draws, and the data that it predicts.

A flat prior predicts nothing, and most regressions have one for their intercept. So along each direction in
which its prior is flat, a site takes its value from the posterior.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, Independent, biject_to
from numpyro.distributions.util import scale_and_mask
from numpyro.ops.provenance import eval_provenance

from countzoo.inference import forward
from countzoo.inference.density import Density, Sites
from countzoo.inference.enumeration import observed_sites

FLAT_SD = 15.0
"""On the unconstrained scale, which for counts is a log: a million-fold change is within one such sd."""
_LARGEST_COUNT = 2.0**53
_SLOPES = 400


class Prior(Density):
    def log_prior(self, sites: Sites) -> Sites:
        """A number for each site, on its own scale. Those that depend on a discrete latent share one."""
        model = handlers.block(self.given(sites), hide=observed_sites(self._trace))

        def terms_given(**discrete: jax.Array) -> Sites:
            return {
                name: scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"]).sum()
                for name, site in handlers.trace(handlers.condition(model, discrete)).get_trace().items()
                if site["type"] == "sample" and name not in discrete
            }

        terms, parents = terms_given(**self._discrete), eval_provenance(terms_given, **self._discrete)
        if mixed := [name for name in terms if parents[name]]:
            terms = {name: term for name, term in terms.items() if name not in mixed}
            terms["_".join(mixed)] = self.discrete.log_evidence(model) - sum(terms.values())
        return terms

    def information(self, draws: Sites, key: jax.Array) -> Sites:
        """Each site's Fisher information, which for a normal prior is its precision; its parents are `draws`.

        Empty if a term weighs the prior, since running the declaration forwards would pass over that.
        """
        if any(site.get("infer", {}).get("is_prior") for site in self._trace.values()):
            return {}
        joint = [name for name in self.latent if not _is_elementwise(self._trace[name]["fn"])]
        count = max([_SLOPES, *(4 * self._trace[name]["value"].size for name in joint)])

        def slopes(number: jax.Array) -> Sites:
            sites = {name: jnp.take(draws[name], number, axis=0, mode="wrap") for name in self.latent}
            own, *keys = jax.random.split(jax.random.fold_in(key, number), 1 + len(sites))
            trace = handlers.trace(handlers.seed(self.given(self.defined(sites)[0]), own)).get_trace()
            return {name: _slope(trace[name], each) for name, each in zip(sites, keys, strict=True)}

        return {
            name: each.T @ each / count if name in joint else (each**2).mean(axis=0)
            for name, each in jax.lax.map(slopes, jnp.arange(count)).items()
        }

    def defined(self, sites: Sites) -> tuple[Sites, jax.Array]:
        """The draw, or else the start; and whether it is the draw. A sampler need not end if given NaN."""
        sound = jnp.array([jnp.isfinite(sites[name]).all() for name in self.latent]).all()
        start = self.sites(self.start)
        return sites | {name: jnp.where(sound, sites[name], start[name]) for name in self.latent}, sound

    def predict_from_prior(self, sites: Sites, flat: Sites, key: jax.Array) -> tuple[Sites, jax.Array]:
        """New observations, and whether any were beyond computing. `flat` is from `flat_directions`."""

        def draw(site: dict[str, Any]) -> jax.Array | None:
            if site["type"] != "sample" or site["name"] not in self.latent:
                return None
            return _partly_drawn(site, sites[site["name"]].astype(float), flat[site["name"]])

        model = handlers.substitute(handlers.seed(self._run, key), substitute_fn=draw)
        drawn = handlers.trace(model).get_trace()
        # A sampler of counts need not end if its parameters are undefined.
        terms = [drawn[site["name"]]["fn"].log_prob(site["value"]) for site in self._observed()]
        sound = ~jnp.array([jnp.isnan(each).any() for each in terms]).any()
        values = {
            name: jnp.where(sound, drawn[name]["value"], self._trace[name]["value"])
            for name in (*self.latent, *self._discrete)
        }
        new = forward.predict(handlers.substitute(self._run, values), self._trace, jax.random.fold_in(key, 1))
        lost = {name: ~sound | (jnp.abs(each) > _LARGEST_COUNT) for name, each in new.items()}
        kept = {name: jnp.where(lost[name], jnp.nan, each) for name, each in new.items()}
        return kept, jnp.array([each.any() for each in lost.values()], bool).any()


def flat_directions(information: np.ndarray) -> np.ndarray:
    """For each unit, the projection onto those directions; its diagonal alone for independent values."""
    if information.ndim == 2:
        return (information < FLAT_SD**-2).astype(float)
    precisions, axes = np.linalg.eigh(information)
    return (axes * (precisions < FLAT_SD**-2)[:, None]) @ axes.transpose(0, 2, 1)


def _slope(site: dict[str, Any], key: jax.Array) -> jax.Array:
    """Of the log prior on the unconstrained scale, at a draw from it."""
    distribution, transform = site["fn"], biject_to(site["fn"].support)
    size = transform.inv(site["value"]).size

    def log_density(free: jax.Array) -> jax.Array:
        value = transform(free)
        return distribution.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()

    if forward.is_improper(distribution):
        return jnp.zeros(size)
    drawn = distribution.sample(key, site["kwargs"]["sample_shape"])
    try:
        slope = jax.grad(log_density)(transform.inv(drawn)).ravel()
    except NotImplementedError:  # It can be drawn from, and with no density is taken for informative.
        return jax.random.normal(key, (size,))
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _is_elementwise(distribution: Any) -> bool:
    while isinstance(distribution, ExpandedDistribution | Independent):
        distribution = distribution.base_dist
    return not distribution.event_dim


def _partly_drawn(site: dict[str, Any], fitted: jax.Array, flat: jax.Array) -> jax.Array:
    if forward.is_improper(site["fn"]):
        return fitted
    transform = biject_to(site["fn"].support)
    drawn = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
    free, goal = transform.inv(drawn), transform.inv(fitted)
    # A draw from a flat prior may be infinite.
    free = jnp.nan_to_num(free, nan=0, posinf=0, neginf=0)
    gap = (goal - free).ravel()
    mixed = transform(free + (flat @ gap if flat.ndim == 2 else flat * gap).reshape(free.shape))
    return jnp.where(flat.any(), mixed, drawn)
