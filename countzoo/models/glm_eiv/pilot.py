"""Starting values: a plain GLM for each gene and each target, then a small EM for each pair.

Perturbed cells are few, so the plain GLMs nearly have the covariates' coefficients. With those frozen, what
is left of a pair is pi and each response's level in the two groups, whose M step has a closed form.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.models.glm_eiv.declaration import FLAT
from countzoo.models.glm_eiv.response import IMPOSSIBLE, Response
from countzoo.models.glm_eiv.updates import Pair
from countzoo.numerics.chunks import Tree
from countzoo.numerics.special import log

# A start takes cells as perturbed from about this many sds above the guide's mean.
_STARTS = (0.3, 1.5, 4.0)
_ITERATIONS = 5
_COEF_SD = 20.0


class _Levels(NamedTuple):
    shifts: Array
    """Added to the frozen predictor in the unperturbed and the perturbed group."""
    dispersion: Array


def plain_glm(values: Array, shared: Tree) -> Tree:
    """The kernel that fits a gene or a target without the perturbation."""
    form, offset, covariates = shared["form"], shared["offset"], shared["covariates"]
    everyone = jnp.ones_like(values)
    level = form.family.shift(values, offset, everyone)
    dispersion = form.family.moment_dispersion(values, offset + level, everyone)
    # A Gaussian's coefficients are in the readings' own units.
    unit = jnp.sqrt(level**2 + dispersion) if shared["gaussian"] else 1.0
    readings = {
        "dispersion": dispersion if form.free_dispersion else shared["dispersion"],
        "coef_sd": _COEF_SD * unit,
    }
    response = Response(
        readings | {"values": values}, form, offset, covariates, jnp.array(FLAT), states=(None,)
    )
    start = jnp.zeros(response.size).at[0].set(level).at[len(covariates) :].set(jnp.log(dispersion))
    best = response.fit([everyone], start)
    # A failed fit leaves its pairs without a likelihood, and so not converged.
    readings["dispersion"] = jnp.where(best.converged, response.dispersion(best.position), jnp.nan)
    return readings, best.position[: len(covariates)]


def pilot(unit: Tree, shared: Tree) -> Tree:
    """The kernel that gives a pair's starting sites: the best of several short runs."""
    pair = Pair(**unit["data"], **shared)
    frozen = [replace(r, offset=r.eta(coef)) for r, coef in zip(pair.responses, unit["coef"], strict=True)]
    guide = frozen[1]
    plain = guide.form.family.distribution(guide.offset, guide.readings["dispersion"])
    excess = guide.readings["values"] - plain.mean
    excess /= jnp.sqrt((excess**2).mean())

    def step(_: Array, carried: Tree) -> Tree:
        membership = carried[0]
        pi = jnp.clip(membership.mean(), 1e-9, 1 - 1e-9)
        levels = [_fit_levels(response, membership) for response in frozen]
        misfits = [_misfits(response, own) for response, own in zip(frozen, levels, strict=True)]
        joint = [
            jnp.log(share) - misfits[0][state] - misfits[1][state] for state, share in enumerate((1 - pi, pi))
        ]
        membership = jax.nn.sigmoid(joint[1] - joint[0])
        evidence = (jnp.maximum(*joint) - log(jnp.maximum(membership, 1 - membership))).sum()
        return membership, pi, levels, evidence

    def run(cut: Array) -> Tree:
        membership = jax.nn.sigmoid(3 * (excess - cut))
        if guide.form.zero_inflated:
            membership = jnp.where(guide.readings["values"] > 0, 1, membership)
        blank = [_Levels(jnp.zeros(2), jnp.array(1.0))] * 2
        return jax.lax.fori_loop(0, _ITERATIONS, step, (membership, jnp.array(0.0), blank, jnp.array(0.0)))[
            1:
        ]

    runs = jax.lax.map(run, jnp.array(_STARTS))
    best = jnp.nanargmax(runs[-1])
    pi, levels, _ = jax.tree.map(lambda values: values[best], runs)
    position = pair.join(*map(_parameters, pair.responses, unit["coef"], levels), pi)
    sites = {"pi_logit": position[-1]}
    for name, response, parameters in zip(
        ("gene", "guide"), pair.responses, pair.split(position), strict=True
    ):
        sites[f"{name}_coef"] = parameters[: response.coefficients]
        if response.form.free_dispersion:
            sites[f"{name}_log_dispersion"] = parameters[-1]
    return sites


def _fit_levels(response: Response, membership: Array) -> _Levels:
    y, family, eta = response.readings["values"], response.form.family, response.offset
    weights = jnp.stack([1 - membership, membership]) + 1e-12
    shifts = family.shift(y, eta, weights)
    if not response.form.free_dispersion:
        return _Levels(shifts, response.readings["dispersion"])
    return _Levels(shifts, family.moment_dispersion(y, eta + shifts[:, None], weights))


def _misfits(response: Response, levels: _Levels) -> list[Array]:
    y, family = response.readings["values"], response.form.family
    remainder = family.remainder(y, levels.dispersion) if response.form.free_dispersion else 0
    misfits = [
        family.misfit(y, response.offset + shift, levels.dispersion) + remainder for shift in levels.shifts
    ]
    return [jnp.where(y > 0, IMPOSSIBLE, 0), misfits[1]] if response.form.zero_inflated else misfits


def _parameters(response: Response, coef: Array, levels: _Levels) -> Array:
    unperturbed, perturbed = levels.shifts
    if response.form.zero_inflated:
        coef = coef.at[0].add(perturbed)
    else:
        coef = jnp.append(coef.at[0].add(unperturbed), perturbed - unperturbed)
    return jnp.append(coef, jnp.log(levels.dispersion)) if response.form.free_dispersion else coef
