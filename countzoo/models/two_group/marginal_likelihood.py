"""One gene's counts given its log fold change, with its level and dispersion integrated out.

    counts_i ~ NB(mean size_i * level * exp(side_i * change), dispersion 1 / alpha),   side = +-1/2
    alpha ~ Gamma(alpha_shape, alpha_rate)
    a variable proportional to the level, or to its inverse, ~ Gamma(shape, rate)

The integral is a trapezoid rule in log alpha and, at each of its nodes, one in log level around the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.engine.chunks import any_in_block
from countzoo.models.two_group.pilot import Pilot
from countzoo.numerics.gamma import log_gamma_density
from countzoo.numerics.linalg import times
from countzoo.numerics.special import log, log1p, stirling_error
from countzoo.numerics.trees import Tree

_ALPHA_STEP, _ALPHA_NODES = 0.9, np.arange(-7, 6) + 0.5
_LEVEL_STEP, _LEVEL_NODES = 1.1, np.arange(-3, 4)
_MOST_STEPS = 40
_NEAR = 0.2
"""In sds. The step from there ends near enough to the mode for any rule around it."""


@dataclass(frozen=True)
class GammaVariable:
    """The variable that has a Gamma prior, by its powers of the level, the fold change and alpha."""

    level: float
    change: float = 0.0
    alpha: float = 0.0

    def log_value(self, log_level: Array, change: Array, log_alpha: Array) -> Array:
        return self.level * log_level + self.change * change + self.alpha * log_alpha


class Nodes(NamedTuple):
    """A quadrature rule for each of several changes, as level x alpha x change."""

    log_alpha: Array
    log_level: Array
    log_term: Array
    """The node's weight, alpha's prior and the likelihood. The level's prior is still to be added."""
    slope: Array
    """Of the log-likelihood in the change."""


def gene_arguments(pilot: Pilot) -> dict[str, np.ndarray]:
    """What `place_nodes` needs of each gene."""
    genes = pilot.genes.units()
    arguments = {"counts": genes["counts"], "log_size": genes["log_size"], "estimate": pilot.estimate}
    if not (alpha := pilot.alpha):
        return arguments | {"log_alpha": -np.log(pilot.dispersion)}
    prior = {"alpha_shape": alpha.shape, "alpha_rate": alpha.rate}
    return arguments | prior | {"log_alpha": alpha.centre, "log_alpha_sd": alpha.spread}


def narrowed(change: Array, estimate: Array, inflation: Array) -> Array:
    """The change at which to read the likelihood, if its variance is to be `inflation` times as large."""
    return estimate + (change - estimate) / jnp.sqrt(inflation)


def place_nodes(
    gene: Tree,
    side: Array,
    changes: Array,
    variable: GammaVariable,
    shape: Array,
    rate: Array,
    offsets: Array | tuple[float, float] = (0.0, 0.0),
) -> Nodes:
    """The level's prior only helps to find its modes. `offsets` move the two rules, in steps."""
    log_alpha, log_weight = _alpha_rule(gene, offsets[0])
    counts, dispersion = gene["counts"], jnp.exp(-log_alpha)
    size = jnp.exp(gene["log_size"][:, None] + side[:, None] * changes)

    def derivatives(log_level: Array) -> tuple[Array, Array]:
        level = jnp.exp(log_level)
        pull = rate * jnp.exp(variable.log_value(log_level, changes, log_alpha))

        def of_sample(count: Array, size: Array) -> tuple[Array, Array]:
            damped = 1 / (1 + dispersion * size * level)
            return (count - size * level) * damped, size * level * (1 + dispersion * count) * damped**2

        return _add_up(of_sample, (variable.level * (shape - pull), pull), counts, size)

    # The start lies between the mode for Poisson counts and the samples' geometric mean.
    poisson = (counts.sum() + 0.5) / size.sum(axis=0)
    noisy = jnp.exp((jnp.log(counts + 0.3) - gene["log_size"]).mean() - side.mean() * changes)
    noise = dispersion * counts.mean()
    mode, log_sd = _concave_modes(derivatives, log((poisson + noise * noisy) / (1 + noise)))

    # Nodes spread out in the tails, which are exponential for small counts.
    place = (_LEVEL_NODES[:, None, None] + offsets[1]) * _LEVEL_STEP
    log_level = mode + jnp.exp(log_sd) * (place + place**3 / 50)
    log_weight = log_weight + log_sd + jnp.log(_LEVEL_STEP * (1 + 3 * place**2 / 50))
    log_likelihood, slope = _log_likelihood(counts, side, changes, size, log_level, dispersion)
    return Nodes(log_alpha, log_level, log_weight + log_likelihood, slope)


def _log_likelihood(
    counts: Array, side: Array, changes: Array, size: Array, log_level: Array, dispersion: Array
) -> tuple[Array, Array]:
    """Up to a constant, and its slope in the change. It takes one logarithm for a sample and a node:

    log p(y | mean) = y log(mean) - (y + alpha) log(1 + mean / alpha) + a function of y and alpha
    """
    level, alpha = jnp.exp(log_level), 1 / dispersion

    def of_sample(count: Array, size: Array, side: Array) -> tuple[Array, Array]:
        excess = dispersion * size * level
        return -(count + alpha) * log1p(excess), side * (count - size * level) / (1 + excess)

    # log Gamma(y + alpha) - y log(alpha) + y, by Stirling. Each count's is taken less that of y = 0.
    y, each = jnp.append(counts, 0), alpha[..., None]
    rising = (y + each - 0.5) * log1p(y / each) + stirling_error(y + each)
    first = (
        times(rising, np.r_[np.ones(len(counts)), -len(counts)])
        + counts.sum() * log_level
        + times(counts, side) * changes
    )
    return _add_up(of_sample, (first, jnp.zeros_like(first)), counts, size, side)


def _add_up(term: Callable[..., Tree], first: Tree, *samples: Array) -> Tree:
    """A sum over samples as a loop, which keeps the nodes innermost, where they fill the SIMD lanes."""
    return jax.lax.scan(
        lambda total, each: (jax.tree.map(jnp.add, total, term(*each)), None), first, samples
    )[0]


def _alpha_rule(gene: Tree, offset: Array | float) -> tuple[Array, Array]:
    if "alpha_shape" not in gene:
        return gene["log_alpha"].reshape(1, 1), jnp.zeros((1, 1))
    # It reaches far to the left, where a change that fits badly is explained as noise.
    place = (_ALPHA_NODES[:, None] + offset) * _ALPHA_STEP
    stretch = 0.15 * jnp.exp(-0.65 * place)
    log_alpha = gene["log_alpha"] + gene["log_alpha_sd"] * (0.9 * place - stretch + 0.25)
    spacing = gene["log_alpha_sd"] * _ALPHA_STEP * (0.9 + 0.65 * stretch)
    return log_alpha, jnp.log(spacing) + log_gamma_density(log_alpha, gene["alpha_shape"], gene["alpha_rate"])


def _concave_modes(derivatives: Callable[[Array], tuple[Array, Array]], start: Array) -> tuple[Array, Array]:
    """Of many functions of one variable at once, from their slopes and informations; and their log sds."""

    def is_far(step: Array, information: Array) -> Array:
        return step**2 * information > _NEAR**2

    def advance(search: Tree) -> Tree:
        point, step, information, steps = search
        # The limit shrinks, or a step from one flat tail to the other could be repeated for ever.
        limit = jnp.where(is_far(step, information), jnp.minimum(2 / (1 + steps / 8), 2 * steps), 0)
        point += jnp.clip(step, -limit, limit)
        slope, information = derivatives(point)
        return point, slope / information, information, steps + 1

    point, step, information, _ = jax.lax.while_loop(
        lambda search: any_in_block(is_far(*search[1:3]).any()) & (search[3] < _MOST_STEPS),
        advance,
        (start, jnp.ones_like(start), jnp.ones_like(start), jnp.array(0)),
    )
    return point + jnp.clip(step, -2, 2), -log(information) / 2
