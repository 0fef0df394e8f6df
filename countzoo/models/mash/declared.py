"""The model of `declaration.py` as stock NumPyro needs it: no discrete site, and a prior to draw from."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Poisson, constraints

from countzoo.models.mash.declaration import Effects, Unknowns, effects_at, standard_size
from countzoo.models.mash.normal_approximation import Sites
from countzoo.numerics.race import choose


def gene(
    counts: Array | None,
    seen: Array,
    offset: Array,
    psi2: Array,
    sites: Sites,
    weights: Array,
    loadings: Array,
    diagonals: Array,
    is_effect: Array,
    replicate: Array,
    condition: Array,
    unknowns: Unknowns | None = None,
) -> None:
    """`beta` is each condition's effect in natural logs. `seen` are the fit's counts, for the sampler."""
    psi2, sites, loadings, diagonals, unknowns = jax.tree.map(
        jnp.asarray, (psi2, sites, loadings, diagonals, unknowns)
    )
    effects_of = partial(
        effects_at, psi2=psi2, sites=sites, loadings=loadings, diagonals=diagonals, unknowns=unknowns
    )
    prior = Standard(effects_of, jnp.log(weights), standard_size(sites, loadings, unknowns))
    effects = effects_of(numpyro.sample("standard", prior))

    measured = jnp.isfinite(offset)
    rates = jnp.exp(jnp.where(measured, offset, 0) + effects.theta[:, replicate, condition])
    log_likelihoods = Poisson(rates, validate_args=False).mask(measured).log_prob(seen).sum(axis=1)
    component = choose("choice", jnp.log(weights) + effects.log_prior, log_likelihoods)
    numpyro.deterministic("beta", (effects.beta * is_effect[:, None])[component])
    with numpyro.plate("sample", len(condition)):
        numpyro.sample("counts", Poisson(rates[component], validate_args=False).mask(measured), obs=counts)


class Standard(Distribution):
    """The prior of the vector from which each component's effects are made, over all components."""

    support = constraints.real_vector
    pytree_data_fields = ("log_weights",)
    pytree_aux_fields = ("effects_of",)

    def __init__(self, effects_of: Callable[[Array], Effects], log_weights: Array, size: int) -> None:
        self.effects_of, self.log_weights = effects_of, log_weights
        super().__init__(event_shape=(size,), validate_args=False)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        def of_one(standard: Array) -> Array:
            return jax.nn.logsumexp(self.log_weights + self.effects_of(standard).log_prior)

        return jnp.vectorize(of_one, signature="(n)->()")(value)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        component_key, normal_key = jax.random.split(key)
        components = jax.random.categorical(component_key, self.log_weights, shape=sample_shape)
        normals = jax.random.normal(normal_key, sample_shape + self.event_shape)
        return jnp.vectorize(self._giving, signature="(),(n)->(n)")(components, normals)

    def _giving(self, component: Array, normals: Array) -> Array:
        """Two Newton steps are exact: psi2 is linear in its own value, and given psi2 so is all the rest."""

        def excess(standard: Array) -> Array:
            return self.effects_of(standard).normals[component] - normals

        def step(_: int, standard: Array) -> Array:
            return standard - jnp.linalg.solve(jax.jacfwd(excess)(standard), excess(standard))

        return jax.lax.fori_loop(0, 2, step, jnp.zeros_like(normals))
