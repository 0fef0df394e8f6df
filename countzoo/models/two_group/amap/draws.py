"""From draws of AMAP's declaration to the log fold change, with the effect class recovered."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from countzoo.engine.chunks import map_units, take
from countzoo.models.two_group.amap.declaration import change_line, gene
from countzoo.models.two_group.hypotheses import Changes, Hypothesis
from countzoo.numerics.noise import pick, stream_of, substream, uniform
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays, Problem

_POINT = 1e-9


def summarise(problem: Problem, draws: Arrays, hypothesis: Hypothesis) -> Arrays:
    """Each draw counts for every effect class by its probability, so that small ones show too."""

    def columns(block: Tree) -> Arrays:
        shares, changes = (values.reshape(len(values), -1, values.shape[-1]) for values in block)
        points, mass = (
            values[..., 1:].reshape(len(values), -1) for values in (changes, shares / shares.shape[1])
        )
        order = np.argsort(points)
        points, mass = np.take_along_axis(points, order, 1), np.take_along_axis(mass, order, 1)
        return hypothesis.columns(Changes(shares[..., 0].mean(axis=1), mass, points, points + _POINT))

    return map_units(_by_effect_class, (problem.units, draws), problem.shared, widest=4, reduce=columns)


def draw_effect_classes(problem: Problem, draws: Arrays, rows: np.ndarray) -> np.ndarray:
    """Genes x chains x draws."""
    units = (take(problem.units, rows), draws), stream_of(0, problem.names[rows])
    return map_units(_draw, units, problem.shared, widest=4)


def _by_effect_class(unit: Tree, shared: Tree) -> tuple[Array, Array]:
    """Chains x draws x effect classes: the probability, and the change."""
    arguments, draws = unit
    abundances, effects = (jnp.arange(size) for size in shared["weights"].shape)

    def at(sites: Tree) -> tuple[Array, Array]:
        def log_joint(abundance: Array, effect: Array) -> Array:
            classes = {"abundance_class": abundance, "effect_class": effect}
            return log_density(gene, (), arguments | shared, sites | classes)[0]

        joint = jax.vmap(jax.vmap(log_joint, (None, 0)), (0, None))(abundances, effects)
        start, slope = change_line(shared["means"], shared["sds"], arguments["estimate"], arguments["error"])
        return jax.nn.softmax(joint, axis=None).sum(axis=0), start + slope * sites["standard"]

    return jax.vmap(jax.vmap(at))({name: values.astype(float) for name, values in draws.items()})


def _draw(unit: Tree, shared: Tree) -> Array:
    shares, _ = _by_effect_class(unit[0], shared)
    return pick(jnp.log(shares), uniform(substream(unit[1], 0), shares.shape[:2]))
