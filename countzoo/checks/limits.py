"""The limits that a unit's diagnostics should keep."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from countzoo.protocol import NOT_CONVERGED


@dataclass(frozen=True)
class Limit:
    column: str
    value: float
    is_floor: bool = False
    is_budget: bool = False
    """Whether it is the backend's allowance of steps, which a unit misses by spending it in vain."""

    def is_missed(self, units: pd.DataFrame) -> pd.Series:
        values = units[self.column]
        if self.is_budget:
            return (values >= self.value) & (units["status"] == NOT_CONVERGED)
        return values < self.value if self.is_floor else values > self.value

    def worst(self, units: pd.DataFrame) -> float:
        return units[self.column].min() if self.is_floor else units[self.column].max()

    def strain(self, units: pd.DataFrame) -> np.ndarray:
        """0 at best and 1 at the limit, so that diagnostics can be compared."""
        values = units[self.column].to_numpy(float)
        best = 1 if self.column in ("r_hat", "se_factor") else 0
        with np.errstate(divide="ignore"):
            ratio = self.value / values if self.is_floor else (values - best) / (self.value - best or 0.9)
        return np.nan_to_num(ratio)

    def __str__(self) -> str:
        if self.is_budget:
            return f"{self.column} within {self.value:,}"
        if not self.value:
            return f"no {self.column}"
        return f"{self.column} at {'least' if self.is_floor else 'most'} {self.value:g}"


# The samplers ease their own limits for short runs. These stay, so that a short run is seen for what it is.
R_HAT, ESS, PARETO_K = Limit("r_hat", 1.02), Limit("ess_bulk", 200, is_floor=True), Limit("pareto_k", 0.7)
LIMITS = (R_HAT, ESS, Limit("divergences", 0), PARETO_K, Limit("mc_error", 0.1), Limit("se_factor", 2))
