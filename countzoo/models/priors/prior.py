"""One prior that a user chose, and whether it suits its parameter."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import jax
import numpy as np
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.distribution import validation_enabled

from countzoo.engine.runtime import double_precision
from countzoo.errors import InputError, warn
from countzoo.models.priors.notation import parsed, written

OWN = " (the user's own)"
"""Ends the name of a distribution that text cannot express."""
_SIZES = np.geomspace(1e-3, 10, 41)
_EFFECTS = np.r_[-_SIZES[::-1], 0, _SIZES]
_MARGIN = 1e-3


@dataclass(frozen=True)
class Prior:
    """A constant among a problem's arguments. JAX would take a distribution apart."""

    text: str
    own: Distribution | None = None

    @classmethod
    def of(cls, distribution: Distribution) -> "Prior":
        """As text alone, if that gives the same density."""
        with suppress(ValueError, TypeError, NotImplementedError):
            plain, original = cls(written(distribution)), cls("", distribution)
            points = _some_vectors(distribution) if distribution.shape() else _EFFECTS
            if np.allclose(plain.bounds(), original.bounds()) and np.allclose(
                plain.log_density(points), original.log_density(points), 1e-4, 1e-4, equal_nan=True
            ):
                return plain
        return cls(type(distribution).__name__ + OWN, distribution)

    def distribution(self) -> Distribution:
        if self.own is None and self.text.endswith(OWN):
            raise InputError(
                f"This needs the density of the prior {self.text.removesuffix(OWN)}, which is your own code, "
                "and so is in no stored fit or config. Fit again from Python, with it in priors."
            )
        return parsed(self.text) if self.own is None else self.own

    def log_density(self, values: np.ndarray) -> np.ndarray:
        with _validating():
            distribution = self.distribution()
            return np.asarray(jax.jit(lambda points: distribution.log_prob(points))(values))

    def bounds(self) -> tuple[float, float]:
        with _validating():
            support = self.distribution().support
        lower, upper = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        return float(np.min(lower)), float(np.max(upper))

    def inside(self, values: np.ndarray) -> np.ndarray:
        """Starting values of a positive parameter, moved to within its bounds."""
        lower, upper = self.bounds()
        margin = _MARGIN * min(upper - lower, 1)
        return np.clip(values, lower + min(margin, lower), upper - margin)


def _some_vectors(distribution: Distribution) -> np.ndarray:
    transform = biject_to(distribution.support)
    with double_precision():
        return np.asarray(
            transform(
                np.random.default_rng(0).normal(size=(8, *transform.inverse_shape(distribution.shape())))
            )
        )


def check(prior: Prior, *, positive: bool) -> None:
    """Raises InputError with a clause that says what is wrong."""
    with _validating():
        distribution = prior.distribution()
    if not isinstance(distribution, Distribution) or distribution.support is None:
        raise InputError("it is not a distribution with a support")
    if distribution.shape():
        raise InputError(f"it must be of one number, and has the shape {distribution.shape()}")
    if distribution.support.is_discrete:
        raise InputError("it is discrete")
    lower, upper = prior.bounds()
    if not lower < upper:
        raise InputError("its lower bound is not below its upper one")
    if positive and lower < 0:
        raise InputError("it allows negative values")
    if not positive and (lower, upper) != (-math.inf, math.inf):
        raise InputError(f"it allows only values from {lower:g} to {upper:g}, and a fold change can have any")
    points = prior.inside(np.abs(_EFFECTS) + _SIZES[0]) if positive else _EFFECTS
    try:
        missing = points[~np.isfinite(prior.log_density(points))]
    except NotImplementedError:
        raise InputError("it has no log_prob") from None
    if len(missing):
        raise InputError(f"it has no finite density at {missing[0]:g}")


def warn_unless_centred(prior: Prior) -> None:
    """Under a prior that falls away alike on both sides of zero, a posterior's tail errs on the safe side."""
    density = prior.log_density(_EFFECTS)
    if not np.allclose(density, density[::-1], 1e-4, 1e-4) or (np.diff(density[len(_SIZES) :]) > 1e-4).any():
        warn(
            f"The prior on effects, {prior.text}, does not have a single, symmetric peak at zero. So the "
            "prior alone can make an unchanged feature look changed: its log2_fc and lfsr then repeat your "
            "belief. To test for changes, centre the prior on zero."
        )


@contextmanager
def _validating() -> Iterator[None]:
    with double_precision(), validation_enabled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        yield
