"""A skewed distribution that is a smooth function of standard normal noise, fitted by three moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_BENDS = np.linspace(-0.8, 0.8, 33)
_NOISE = np.linspace(-8, 8, 641)


def bent(noise: Any, bend: Any) -> Any:
    """Its slope goes from 1 - bend far below zero to 1 + bend far above. For NumPy and JAX alike."""
    return noise + bend * ((1 + noise**2) ** 0.5 - 1)


@dataclass(frozen=True)
class Skewed:
    """A point is centre + root @ bent(noise, bend)."""

    centre: np.ndarray
    root: np.ndarray
    bend: np.ndarray

    @classmethod
    def like(cls, points: np.ndarray, weights: np.ndarray) -> "Skewed":
        """The weights sum to one."""
        mean = weights @ points
        root = np.linalg.cholesky((points - mean).T @ (weights[:, None] * (points - mean)))
        skewness = weights @ np.linalg.solve(root, (points - mean).T).T ** 3
        bend = np.interp(skewness, _moments(_BENDS)[2], _BENDS)
        shift, sd, _ = _moments(bend)
        return cls(mean - root @ (shift / sd), root / sd, bend)

    def noise_of(self, points: np.ndarray) -> np.ndarray:
        moved = np.linalg.solve(self.root, (points - self.centre).T).T + self.bend
        return (moved - self.bend * np.sqrt(moved**2 + 1 - self.bend**2)) / (1 - self.bend**2)


def _moments(bends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, sd and skewness of bent noise."""
    weights = np.exp(-(_NOISE**2) / 2) / np.exp(-(_NOISE**2) / 2).sum()
    values = bent(_NOISE[:, None], bends)
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    return mean, sd, weights @ ((values - mean) / sd) ** 3
