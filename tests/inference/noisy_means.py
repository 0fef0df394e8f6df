"""A model with missing data and a closed form: hidden ~ Normal(mean, 1), and y ~ Normal(hidden, NOISE)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from countzoo.numerics.noise import normal, substream
from countzoo.protocol import Problem
from countzoo.protocol.updates import Expectation

Y = np.array([3.0, -8.0])
NOISE = np.array([0.5, 4.0])
"""Variances. Of the second mean's information, four fifths are missing."""
SE = np.sqrt(1 + NOISE)
_HIDDEN_SD = np.sqrt(NOISE / (1 + NOISE))


def declaration(y, correlation):
    mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real_vector, (), (2,)))
    numpyro.sample("y", dist.Normal(mean, SE), obs=y)


@dataclass
class Hidden:
    mean: object
    centre: object
    correlation: object

    def draw(self, missing, stream):
        fresh = jnp.sqrt(1 - self.correlation**2) * _HIDDEN_SD * normal(stream, (2,))
        return self.centre + self.correlation * (missing - self.centre) + fresh

    def score(self, missing):
        return self.mean - missing

    def statistics(self, missing):
        return missing

    def information(self, statistics):
        return jnp.eye(2)


@dataclass
class Updates:
    y: object
    correlation: object
    """Between successive draws of the missing data."""

    def conditional(self, position):
        return Hidden(position, position + (self.y - position) / SE**2, self.correlation)

    def e_step(self, position):
        potential, gradient = (((position - self.y) / SE) ** 2).sum() / 2, (position - self.y) / SE**2
        return Expectation(potential, gradient, jnp.diag(SE**-2), self.conditional(position).centre)

    def m_step(self, position, statistics):
        return statistics

    def first_missing(self, position):
        return position

    def sweep(self, position, stream):
        hidden = self.conditional(position).centre + _HIDDEN_SD * normal(substream(stream, 0), (2,))
        return hidden + normal(substream(stream, 1), (2,))


def noisy_means(count, correlation=0.0, broken=0):
    """The last `broken` units have undefined data."""
    y = np.vstack([np.tile(Y, (count, 1)), np.full((broken, 2), np.nan)])
    shared = {"correlation": np.float64(correlation)}
    return Problem(declaration, np.arange(len(y)).astype(str), {"y": y}, shared, updates=Updates)
