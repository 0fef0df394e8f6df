"""Declarations with known answers. A few serve every test, since each new one costs a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from countzoo.inference.nuts import NUTS
from countzoo.protocol import Problem

# Shallow trees, for units that would otherwise take the deepest at every draw.
QUICK_NUTS = NUTS(num_warmup=100, num_samples=100, max_tree_depth=4, max_reruns=1)

MEAN = np.array([1.0, -200.0, 0.003])
SD = np.array([0.5, 40.0, 0.001])
CORRELATION = np.array([[1, 0.9, -0.3], [0.9, 1, -0.5], [-0.3, -0.5, 1]])
COVARIANCE = CORRELATION * np.outer(SD, SD)
PRECISION = np.linalg.inv(COVARIANCE)


def problem(declaration, names, **units):
    return Problem(declaration, np.array([str(name) for name in names]), units, {})


def flat(size):
    return dist.ImproperUniform(dist.constraints.real_vector, (), (size,))


def gaussian(mean, precision):
    x = numpyro.sample("x", flat(3))
    numpyro.factor("density", -((x - mean)[:, None] * precision * (x - mean)).sum() / 2)
    numpyro.deterministic("curved", jnp.exp(x[0]) + x[1] / 40)


def gaussians(count):
    return problem(
        gaussian, range(count), mean=np.tile(MEAN, (count, 1)), precision=np.tile(PRECISION, (count, 1, 1))
    )


def conjugate(events):
    """With no events: rate ~ Gamma(1.5, 3) and share ~ Beta(0.7, 5)."""
    rate = numpyro.sample("rate", dist.Gamma(1.5, 2.0))
    share = numpyro.sample("share", dist.Beta(0.7, 1.0))
    numpyro.factor("likelihood", events * jnp.log(rate * share) - rate + 4 * jnp.log1p(-share))


def conjugates(count):
    return problem(conjugate, range(count), events=np.zeros(count))


# Minus the log density of (a, b).
PROPER = {
    "normal": lambda a, b: (a**2 + b**2) / 2,
    "heavy_tail": lambda a, b: jnp.log1p(a**2) + b**2 / 2,
    "funnel": lambda a, b: a**2 / 50 + a + (b * jnp.exp(-a)) ** 2 / 2,
    # The peak at 0 is broad enough that chains start on both sides of the ridge near 1.
    "two_modes": lambda a, b: a**2 / 2 + 60 * jnp.exp(-(((a - 1) / 0.25) ** 2)) + b**2 / 2,
    "no_reads": lambda a, b: jnp.exp(a) + a**2 / (2 * 10**2) + b**2 / 2,
    "no_reads_vague_prior": lambda a, b: jnp.exp(a) + a**2 / (2 * 100**2) + b**2 / 2,
    "no_reads_vaguer_prior": lambda a, b: jnp.exp(a) + a**2 / (2 * 500**2) + b**2 / 2,
}
BROKEN = {
    "nan": lambda a, b: jnp.nan * a + b**2,
    "infinite": lambda a, b: jnp.inf + a**2 + b**2,
    "flat": lambda a, b: b**2 / 2,
    "ridge": lambda a, b: (0.1 * a + 0.7 * b - 1) ** 2 / 2,
    "slope": lambda a, b: a + b**2 / 2,
    "saddle": lambda a, b: b**2 - a**2,
    "plateau": lambda a, b: jnp.exp(a) + b**2 / 2,
    "slanted_plateau": lambda a, b: jax.nn.softplus(a - b) + (a + b) ** 2 / 2,
}
SHAPES = PROPER | BROKEN


def shaped(index):
    a, b = numpyro.sample("x", flat(2))
    # Masking the arguments keeps one shape's NaN out of another's gradient.
    for number, (name, shape) in enumerate(SHAPES.items()):
        chosen = index == number
        potential = shape(jnp.where(chosen, a, 0.0), jnp.where(chosen, b, 0.0))
        numpyro.factor(name, jnp.where(chosen, -potential, 0.0))


def shapes(kinds, copies=1):
    names = [f"{kind} {copy}" for kind in kinds for copy in range(copies)]
    return problem(shaped, names, index=np.repeat([list(SHAPES).index(kind) for kind in kinds], copies))
