"""Whether a mode and its curvature describe a posterior: by what factor their standard errors are wrong.

An estimate's true error is its root mean square distance from the posterior's values. Two quadratures find
it, each for one way in which a posterior can be far from normal:

- Along a line through the mode for each coordinate, for mass that lies far off: a second mode or a tail.
- Over the coordinate that most changes the others' spread, with a normal approximation to those at each point
  (Tierney and Kadane 1986), for a funnel: there the density is highest where there is least room.

Importance weights would see neither, as the approximation's draws never get there.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import Normal, constraints
from scipy.linalg import rq

from countzoo.engine.chunks import lazily_taken, map_units, put, take
from countzoo.errors import warn
from countzoo.inference.density import Density
from countzoo.inference.modes import ModeSearch
from countzoo.numerics.importance import defined
from countzoo.numerics.linalg import times
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Posterior, Problem

LARGEST_SE_FACTOR = 2.0

# Distances are in sds of the approximation.
_NUDGE, _FAR_OFF = 0.02, 3
_WALK = np.array([0, 1, 2, 3, 4, 5.5, 7.5, 10, 14])
_FROM_MODE = np.r_[0.75, 1.5 * 1.6 ** np.arange(15)]
_FROM_ZERO = 0.2 * 4.0 ** -np.arange(4)
_NEGLIGIBLE = 1e-2
_NEWTON_STEPS = 12


def checked(problem: Problem, posterior: Posterior) -> Posterior:
    """Where a mode stands for a posterior: with the units whose standard errors are far off not converged."""
    if not problem.has_priors:
        return posterior
    assert posterior.mode
    factors, growth = _se_factors(ModeSearch(problem), vars(posterior.mode), posterior.converged)
    if (wrong := factors > LARGEST_SE_FACTOR).any():
        warn(
            f"The posterior is far from normal for {wrong.sum():,} of {len(wrong):,} units: standard errors "
            f"from the mode would be wrong by a factor above {LARGEST_SE_FACTOR:g} (see the se_factor "
            'column), so they count as not converged. Use backend "nuts" for them.'
        )
    diagnostics = posterior.diagnostics | {"se_factor": factors}
    mode = replace(posterior.mode, variance_growth=growth)
    return replace(posterior, converged=posterior.converged & ~wrong, diagnostics=diagnostics, mode=mode)


def _se_factors(search: ModeSearch, mode: Tree, converged: np.ndarray) -> tuple[np.ndarray, Arrays]:
    """The worst of each unit's estimates, 1 at best; NaN where no mode was found. And `variance_growth`."""
    factors, rows = np.full(len(converged), np.nan), np.flatnonzero(converged)
    growth = {site: np.zeros(values.shape) for site, values in mode["values"].items()}
    if len(rows):
        mode = take(mode, rows)
        units = lazily_taken(search.units, rows) | {"position": mode["position"], "root": mode["root"]}
        along_lines = map_units(_along_lines, units, search.shared, widest=64)
        with np.errstate(all="ignore"):
            across, factors[rows], found = _across_funnel(search, rows, mode, list(along_lines))
            put(growth, rows, found)
            for site, squares in along_lines.items():
                variance = (mode["roots"][site] ** 2).sum(axis=-1)
                # A line can leave a curved ridge, so it is believed only where it finds more spread.
                ratio = np.fmax(np.fmax(squares, across[site]) / variance, variance / across[site])
                ratio = np.where(variance > 0, ratio, 1).reshape(len(rows), -1)
                factors[rows] = np.fmax(factors[rows], np.sqrt(ratio.max(axis=1, initial=1)))
    return factors, growth


def widened(search: ModeSearch, position: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal approximations, moved and stretched wherever a line finds much of the posterior far off."""
    units = search.units | {"position": position, "root": root}
    step, mean, square = map_units(_farthest_line, units, search.shared, widest=64)
    position, root = position.copy(), root.copy()
    for row in np.flatnonzero(square > _FAR_OFF**2):
        position[row] += mean[row] * step[row]
        # Far out the points are sparse, so the mean is known only roughly.
        stretch = np.sqrt(max(square[row] - mean[row] ** 2, square[row] / 16))
        upper = rq(np.column_stack([root[row], stretch * step[row]]), mode="economic")[0]
        root[row] = upper * np.sign(np.diagonal(upper))
    return position, root


def _across_funnel(
    search: ModeSearch, rows: np.ndarray, mode: Tree, sites: list[str]
) -> tuple[Arrays, np.ndarray, Arrays]:
    """The sites' mean squared errors; how many times too wide the coordinate's own approximation is; and
    `variance_growth`."""
    held = _most_telling(search, rows, mode)
    line = _line(mode["root"], held)
    at_mode = search.rough_modes(rows, mode["position"], held, 1)
    totals = {"mass": np.zeros(len(rows)), "own": np.zeros(len(rows))}
    squares = {site: np.zeros(mode["values"][site].shape) for site in sites}
    growth = {site: np.zeros(values.shape) for site, values in mode["values"].items()}

    def add(index: np.ndarray, point: Tree, distance: float, width: float) -> np.ndarray:
        log_height = point["log_volume"] - at_mode["log_volume"][index]
        log_height += at_mode["potential"][index] - point["potential"]
        mass = width * np.exp(np.minimum(np.nan_to_num(log_height, nan=-np.inf), 300))
        totals["mass"][index] += mass
        totals["own"][index] += mass * distance**2
        for site in sites:
            shift = point["mode"]["values"][site] - mode["values"][site][index]
            error = shift**2 + point["mode"]["roots"][site][..., 0] ** 2
            squares[site][index] += np.where(mass > 0, mass * error.T, 0).T
        for site, steepest in growth.items() if 0 < distance <= _FAR_OFF else ():
            here, before = point["mode"]["roots"][site], at_mode["mode"]["roots"][site][index]
            gain = (here**2 - before**2)[..., 0] / (mode["roots"][site][index] ** 2).sum(axis=-1)
            steepest[index] = np.fmax(steepest[index], np.log1p(gain) / distance)
        return mass > _NEGLIGIBLE * totals["mass"][index]

    add(np.arange(len(rows)), at_mode, 0, _WALK[1])
    for side in (1, -1):
        index, position, slope = np.arange(len(rows)), mode["position"], side * line
        for distance, step, width in zip(_WALK[1:], np.diff(_WALK), np.gradient(_WALK)[1:], strict=True):
            point = search.rough_modes(rows[index], position + step * slope, held[index], _NEWTON_STEPS)
            going, reached = add(index, point, distance, width), point["mode"]["position"]
            index, position, slope = index[going], reached[going], (reached - position)[going] / step
            if not len(index):
                break
    errors = {site: (total.T / totals["mass"]).T for site, total in squares.items()}
    return errors, np.where(totals["own"] > 0, np.sqrt(totals["mass"] / totals["own"]), np.inf), growth


def _most_telling(search: ModeSearch, rows: np.ndarray, mode: Tree) -> np.ndarray:
    """Marks the coordinate along whose line the approximation's volume changes fastest."""
    position, changes = mode["position"], []
    choices, nothing = np.eye(position.shape[1], dtype=bool), np.zeros(position.shape, bool)
    volume = search.rough_modes(rows, position, nothing, 1)["log_volume"]
    for choice in choices:
        nearby = search.rough_modes(rows, position + _NUDGE * _line(mode["root"], choice), nothing, 1)
        changes.append(np.abs(nearby["log_volume"] - volume))
    return choices[np.nan_to_num(changes, nan=np.inf).argmax(axis=0)]


def _line(root: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
    """The step of one sd in the marked coordinate, with the others following as they are expected to."""
    row = (root * coordinate[..., None]).sum(axis=1)
    return np.einsum("uij,uj->ui", root, row / np.linalg.norm(row, axis=1, keepdims=True))


def _along_lines(unit: Tree, shared: Tree) -> Tree:
    """The judged sites' mean squared errors, each on the line where it is largest."""
    density, mode, root = Density(unit, shared), unit["position"], unit["root"]
    estimates = density.sites(mode)
    judged = _judged_sites(density, estimates, unit, shared)

    def along(coordinate: jax.Array) -> Tree:
        step, points, shares = _quadrature(density, mode, root, coordinate)
        sites = jax.vmap(density.sites)(mode + points[:, None] * step)
        squares = {name: ((sites[name] - estimates[name]) ** 2).T for name in judged}
        return {
            name: jnp.where(shares > 0, shares * each, 0).sum(axis=-1).T for name, each in squares.items()
        }

    return {name: errors.max(axis=0) for name, errors in jax.lax.map(along, jnp.arange(len(mode))).items()}


def _farthest_line(unit: Tree, shared: Tree) -> Tree:
    """The step along it, and the posterior's mean and mean square there, in such steps."""
    density, mode = Density(unit, shared), unit["position"]

    def along(coordinate: jax.Array) -> Tree:
        step, points, shares = _quadrature(density, mode, unit["root"], coordinate)
        return step, times(shares, points), jnp.nan_to_num(times(shares, points**2))

    lines = jax.lax.map(along, jnp.arange(len(mode)))
    return take(lines, lines[2].argmax())


def _quadrature(
    density: Density, mode: jax.Array, root: jax.Array, coordinate: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step along a coordinate's line; points on it, in such steps; and their shares of the posterior."""
    row = root[coordinate]
    sd = jnp.sqrt(times(row, row))
    step = times(root, row / sd)
    # A prior's spike lies at zero, and would slip between the points around the mode.
    near_zero = np.r_[_FROM_ZERO, -_FROM_ZERO] - mode[coordinate] / sd
    points = jnp.concatenate([np.r_[0, _FROM_MODE, -_FROM_MODE], near_zero])
    heights = defined(-jax.vmap(density.potential)(mode + points[:, None] * step))
    return step, points, jax.nn.softmax(heights + jnp.log(_widths(points)))


def _widths(points: jax.Array) -> jax.Array:
    """For quadrature over points in any order: the distance to the nearest one on either side, averaged in
    logs, so that the last of a cluster does not stand for the gap beyond it."""
    gaps = points - points[:, None]
    above, below = (jnp.where(side > 0, side, jnp.inf).min(axis=1) for side in (gaps, -gaps))
    return jnp.sqrt(jnp.minimum(above, 4 * below) * jnp.minimum(below, 4 * above))


def _judged_sites(density: Density, values: Tree, unit: Tree, shared: Tree) -> list[str]:
    """The latents that may take any value: dispersions and scales are often skewed, which does no harm in
    itself. A non-centred form is judged by the deterministic site that it makes of its standard normal."""
    model = handlers.seed(handlers.substitute(shared["declaration"], values), 0)
    trace = handlers.trace(model).get_trace(**unit["data"], **shared["data"])
    derived = [] if density.integrated_size else [name for name in values if name not in density.latent]
    judged: list[str] = []
    for name in density.estimated:
        if _innermost(trace[name]["fn"].support, "base_constraint") is constraints.real:
            alike = [other for other in derived if jnp.shape(values[other]) == jnp.shape(values[name])]
            judged += alike if alike and _is_standard_normal(trace[name]["fn"]) else [name]
    return judged or list(density.estimated)


def _is_standard_normal(distribution: Any) -> bool:
    normal = _innermost(distribution, "base_dist")
    if not isinstance(normal, Normal) or any(
        isinstance(x, jax.core.Tracer) for x in (normal.loc, normal.scale)
    ):
        return False
    return bool(np.all(normal.loc == 0) and np.all(normal.scale == 1))


def _innermost(wrapper: Any, attribute: str) -> Any:
    return _innermost(getattr(wrapper, attribute), attribute) if hasattr(wrapper, attribute) else wrapper
