"""Starting values, from a small EM on each target's guide readings, which is run from several starts.

Perturbed cells are few, so the plain GLMs nearly have the covariates' coefficients. With those frozen, what
is left is pi and each response's level in the two groups, whose M step has a closed form.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import map_units, take
from countzoo.models.glm_eiv.declaration import RESPONSES
from countzoo.models.glm_eiv.indicators import sum_out
from countzoo.models.glm_eiv.null_glm import once_each
from countzoo.models.glm_eiv.response import Response
from countzoo.models.glm_eiv.updates import Pair
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Problem

# A start takes cells as perturbed from about this many sds above the guide's mean.
_STARTS = (0.3, 1.5, 4.0)
_STEPS = 4


def starting_sites(problem: Problem, plain: dict[str, Arrays]) -> Arrays:
    """`plain` has each pair's plain GLMs."""
    coef = [plain[name]["coef"] for name in RESPONSES]
    targets = target_pilots(problem.units["guide"], coef[1], problem.shared)
    units = {"data": problem.units, "coef": coef, "target": targets}
    return map_units(_pair_pilot, units, problem.shared, label="Piloting each pair")


def target_pilots(guides: Tree, coef: np.ndarray, shared: Tree) -> Arrays:
    """`pi`, and the `levels` of the two groups about the plain GLM that has these coefficients."""
    units = {"readings": guides, "coef": coef}
    return once_each(_target_pilot, units, guides["values"], shared, "Piloting each target")


def thawed(coef: Array, levels: Array) -> Array:
    """A response's parameters, from its plain GLM's and those of the frozen response."""
    return jnp.concatenate([coef.at[0].add(levels[0]), levels[1:]])


def _target_pilot(unit: Tree, shared: Tree) -> Tree:
    """The groups that a target's guide readings show by themselves."""
    setting = shared["kinds"]["guide"], shared["offsets"]["guide"], shared["covariates"], shared["vagueness"]
    guide = _frozen(Response.of(unit["readings"], *setting), unit["coef"])

    def step(_: Array, groups: Tree) -> Tree:
        membership = groups["membership"]
        pi, levels = _share(membership), _fit_levels(guide, membership)
        membership, height = _e_step(guide, pi, levels)
        return {"pi": pi, "levels": levels, "membership": membership, "height": height}

    def run(cut: Array) -> Tree:
        unknown = {"pi": 0.0, "levels": jnp.zeros(guide.size), "height": 0.0}
        last = jax.lax.fori_loop(0, _STEPS, step, unknown | {"membership": _first_membership(guide, cut)})
        remainder = guide.remainder(last["levels"]) if guide.kind.free_dispersion else 0
        return last["pi"], last["levels"], last["height"] - remainder

    pi, levels, heights = jax.lax.map(run, jnp.array(_STARTS))
    return take({"pi": pi, "levels": levels}, jnp.nanargmax(heights))


def _pair_pilot(unit: Tree, shared: Tree) -> Tree:
    """One more M step from the target's groups, now for the gene too."""
    pair = Pair(**unit["data"], **shared)
    frozen = list(map(_frozen, pair.responses, unit["coef"]))
    membership, _ = _e_step(frozen[1], **unit["target"])
    levels = [_fit_levels(response, membership) for response in frozen]
    gene, guide = map(thawed, unit["coef"], levels)
    return pair.sites(pair.join(gene, guide, _share(membership)))


def _frozen(response: Response, coef: Array) -> Response:
    """With the plain GLM as its offset, and the intercept as its only covariate."""
    return replace(response, offset=response.plain().eta(coef), covariates=response.covariates[:1])


def _first_membership(guide: Response, cut: Array) -> Array:
    y = guide.readings["values"]
    excess = y - guide.kind.likelihood.distribution(guide.offset, guide.readings["dispersion"]).mean
    membership = jax.nn.sigmoid(3 * (excess / jnp.sqrt((excess**2).mean()) - cut))
    return jnp.where(y > 0, 1, membership) if guide.kind.zero_inflated else membership


def _e_step(guide: Response, pi: Array, levels: Array) -> tuple[Array, Array]:
    return sum_out(
        guide.terms(levels, 0).misfit - jnp.log1p(-pi), guide.terms(levels, 1).misfit - jnp.log(pi)
    )


def _share(membership: Array) -> Array:
    return jnp.clip(membership.mean(), 1e-9, 1 - 1e-9)


def _fit_levels(response: Response, membership: Array) -> Array:
    """The parameters of a frozen response."""
    y, likelihood, eta = response.readings["values"], response.kind.likelihood, response.offset
    weights = [response.weights * group + 1e-12 for group in (1 - membership, membership)]
    low, high = (likelihood.shift(y, eta, each) for each in weights)
    levels = [low, high - low] if response.has_effect else [high]
    if response.kind.free_dispersion:
        both = eta + jnp.array([[low], [high]])
        levels.append(jnp.log(likelihood.moment_dispersion(y, both, jnp.stack(weights))))
    return jnp.stack(levels)
