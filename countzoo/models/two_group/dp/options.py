"""The options that only `dp_fold_change` has: its hyperparameters, which by default suit the data."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.special import gammainc

from countzoo.errors import warn
from countzoo.models.two_group.pilot import Pilot
from countzoo.settings import Settings

_WITHIN_ONE_SD = 0.683
_FAR_TAIL, _MANY = 1e-4, 0.02


@dataclass(frozen=True)
class Hyperparameters:
    beta_shape: float
    beta_rate: float
    rho_shape: float
    rho_rate: float
    null_probability: float
    max_clusters: int


class Options(Settings):
    concentration: PositiveFloat | None = Field(None, examples=[1.0])
    """A fixed concentration M of the Dirichlet process; more gives more clusters. By default it is learnt."""
    concentration_prior: tuple[PositiveFloat, PositiveFloat] = (2.0, 1.0)
    """The shape and rate of the Gamma prior on the concentration, if that is not fixed."""
    null_probability: Annotated[float, Field(gt=0, lt=1)] | None = Field(None, examples=[0.5])
    """p0, the base measure's mass on no change. By default, about the share of genes that show none."""
    rho_shape: PositiveFloat | None = Field(None, examples=[1.0])
    """The shape of the base measure's Gamma for rho, the reference's mean over the tested group's. By default
    that Gamma is nearly flat in log rho over the genes' estimates."""
    rho_rate: PositiveFloat | None = Field(None, examples=[1.0])
    """The rate of the base measure's Gamma for rho. By default it suits rho_shape and the estimates."""
    alpha_shape: PositiveFloat | None = Field(None, examples=[1.0])
    """The shape of the Gamma prior on alpha = 1 / dispersion; 1 is the exponential. By default it is
    estimated, and follows abundance."""
    alpha_rate: PositiveFloat | None = Field(None, examples=[0.1])
    """The rate of the Gamma prior on alpha = 1 / dispersion. By default it is estimated, and follows
    abundance."""
    beta_shape: PositiveFloat | None = Field(None, examples=[0.1])
    """The shape of the Gamma prior on beta = alpha / the reference's mean. By default that prior is nearly
    flat in log beta over the genes' estimates."""
    beta_rate: PositiveFloat | None = Field(None, examples=[0.1])
    """The rate of the Gamma prior on beta, at size factors whose geometric mean is 1. By default it suits
    beta_shape and the genes' estimates."""
    max_clusters: int | None = Field(None, ge=4, le=1000, examples=[50])
    """Room for clusters besides no change; it warns if it binds. By default 5 log(genes), at least 16."""

    def _hyperparameters(self, pilot: Pilot) -> Hyperparameters:
        log_beta = pilot.estimate / 2 - pilot.level - np.log(pilot.dispersion)
        reach = max(np.abs(pilot.estimate).max(), math.log(8))
        quiet = np.mean(np.abs(pilot.estimate) < pilot.widened_error) / _WITHIN_ONE_SD
        beta = _covering_gamma(log_beta.min() - 2, log_beta.max() + 2, self.beta_shape, self.beta_rate)
        _warn_if_ruled_out(log_beta, *beta)
        rho_rate = self.rho_rate
        if self.rho_shape and not rho_rate:  # From a shape of 1 on, the mean is no change.
            rho_rate = self.rho_shape * math.exp(-reach * max(1 - self.rho_shape, 0))
        return Hyperparameters(
            *beta,
            *_covering_gamma(-reach, reach, self.rho_shape, rho_rate),
            self.null_probability or float(np.clip(quiet, 0.2, 0.8)),
            self.max_clusters or max(math.ceil(5 * math.log(len(log_beta))), 16),
        )


def _covering_gamma(low: float, high: float, shape: float | None, rate: float | None) -> tuple[float, float]:
    """Unless given, a Gamma whose logarithm's density varies e^2-fold at most from `low` to `high`.

    One fitted to the estimates would have too light a tail, and shrink the few largest of them.
    """
    free_shape = 2 / (high - low)
    if rate:
        return shape or max(free_shape, rate * math.exp((low + high) / 2)), rate
    return shape or free_shape, (shape or free_shape) * math.exp(-high)


def _warn_if_ruled_out(log_beta: np.ndarray, shape: float, rate: float) -> None:
    below = gammainc(shape, rate * np.exp(log_beta))
    if (share := np.mean(np.minimum(below, 1 - below) < _FAR_TAIL)) > _MANY:
        warn(
            f"The prior on beta, with shape {shape:.3g} and rate {rate:.3g}, nearly rules out {share:.0%} of "
            "the genes' estimates, which biases their fold changes. Leave out beta_shape and beta_rate."
        )
