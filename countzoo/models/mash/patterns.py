"""The prior's covariance matrices, each kept as diagonal plus low rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listed
from countzoo.readers.tables import describe, read_table

NULL = "null"
_NEGLIGIBLE = 1e-7


class Pattern(NamedTuple):
    """The covariance loadings' loadings + diag(diagonal)."""

    name: str
    loadings: np.ndarray
    diagonal: np.ndarray

    def scaled(self) -> "Pattern":
        """To a largest variance of 1, so that one grid of scales suits all patterns."""
        largest = ((self.loadings**2).sum(axis=0) + self.diagonal).max()
        return Pattern(self.name, self.loadings / np.sqrt(largest), self.diagonal / largest)


@dataclass(frozen=True)
class Prior:
    """A mixture whose components are patterns times scales. The first is the null."""

    names: np.ndarray
    loadings: np.ndarray
    """Patterns x rank x conditions, filled up with zeros."""
    diagonals: np.ndarray
    pattern: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    """These three have an entry for each component."""
    noise_variance: float = 0.0
    """A component with no variance above this describes noise that genes share, and not effects."""

    @classmethod
    def of(cls, conditions: int, patterns: Sequence[Pattern], grid: Sequence[float] | np.ndarray) -> "Prior":
        """With equal weights."""
        patterns = [Pattern(NULL, np.zeros((1, conditions)), np.zeros(conditions)), *patterns]
        rank = max(len(each.loadings) for each in patterns)
        pattern = np.r_[0, np.arange(1, len(patterns)).repeat(len(grid))]
        return cls(
            np.array([each.name for each in patterns]),
            np.array([np.pad(each.loadings, ((0, rank - len(each.loadings)), (0, 0))) for each in patterns]),
            np.array([each.diagonal for each in patterns]),
            pattern,
            np.r_[0.0, np.tile(grid, len(patterns) - 1)],
            np.full(len(pattern), 1 / len(pattern)),
        )

    @property
    def ranks(self) -> np.ndarray:
        return np.maximum(self.loadings.any(axis=2).sum(axis=1), 1)

    @property
    def is_specific(self) -> np.ndarray:
        """Whether each pattern is an effect in a single condition."""
        return (np.count_nonzero(self.loadings, axis=(1, 2)) == 1) & ~self.diagonals.any(axis=1)

    @property
    def is_effect(self) -> np.ndarray:
        largest = ((self.loadings**2).sum(axis=1) + self.diagonals).max(axis=1)
        return self.scale * largest[self.pattern] > self.noise_variance

    def mixture(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights, loadings and diagonals of the components that have weight."""
        used = np.flatnonzero(self.weights)
        pattern, scale = self.pattern[used], self.scale[used, None]
        loadings = np.sqrt(scale[..., None]) * self.loadings[pattern, : self.ranks[pattern].max()]
        return self.weights[used], loadings, scale * self.diagonals[pattern]

    def covariance(self, pattern: int) -> np.ndarray:
        return self.loadings[pattern].T @ self.loadings[pattern] + np.diag(self.diagonals[pattern])


def canonical_patterns(conditions: np.ndarray, *, independent: bool) -> list[Pattern]:
    """An effect in one condition alone; and, if replicates tell them from noise, unrelated ones in all."""
    size = len(conditions)
    alone = [
        Pattern(f"only {name}", row[None], np.zeros(size))
        for name, row in zip(conditions, np.eye(size), strict=True)
    ]
    return alone + [Pattern("independent", np.zeros((1, size)), np.ones(size))] * independent


def joined(given: list[Pattern], ours: list[Pattern]) -> list[Pattern]:
    """With names that differ, also when the given ones come from an earlier fit."""
    taken, renamed = {NULL, *(each.name for each in ours)}, []
    for each in given:
        name = each.name
        while name in taken:
            name = f"given {name}"
        taken.add(name)
        renamed.append(each._replace(name=name))
    return renamed + ours


def from_covariance(name: str, covariance: np.ndarray) -> Pattern:
    """Exactly, whatever the rank. A variance below 1e-7 of the largest is taken as none."""
    largest = np.abs(covariance).max()
    values, vectors = np.linalg.eigh(covariance)
    if not np.allclose(covariance, covariance.T, atol=1e-6 * largest) or values[0] < -1e-6 * largest:
        raise InputError(
            f"The covariance {name!r} must be symmetric, with no negative eigenvalue. A singular one is fine."
        )
    floor = values[0] if values[0] > _NEGLIGIBLE * largest else 0.0
    rest = np.flatnonzero(values - floor > _NEGLIGIBLE * largest)[::-1]
    loadings = (vectors[:, rest] * np.sqrt(values[rest] - floor)).T
    loadings[np.abs(loadings) < _NEGLIGIBLE * np.sqrt(largest)] = 0
    return Pattern(name, loadings if len(rest) else np.zeros((1, len(values))), np.full(len(values), floor))


def read_patterns(source: Path | dict[str, pd.DataFrame], conditions: np.ndarray) -> list[Pattern]:
    """A file has the matrices one below the other: a column with their names, then one per condition."""
    if isinstance(source, dict):
        tables = {name: table.rename(index=str, columns=str) for name, table in source.items()}
    else:
        table = read_table(source)
        tables = {str(name): rows.iloc[:, 1:] for name, rows in table.groupby(table.columns[0], sort=False)}
        tables = {
            name: t.set_axis(t.columns) if len(t) == len(t.columns) else t for name, t in tables.items()
        }
    patterns = []
    for name, table in tables.items():
        where = f"The covariance {name!r} in {describe(source, 'covariances')}"
        if sorted(table.columns) != sorted(conditions) or set(table.index) != set(conditions):
            raise InputError(
                f"{where} needs a row and a column for each of {listed(conditions)}, and has the "
                f"columns {listed(table.columns)} and {len(table)} rows."
            )
        cells = table.loc[conditions, conditions].to_numpy()
        matrix = pd.to_numeric(cells.ravel(), errors="coerce").astype(float).reshape(cells.shape)
        if not np.isfinite(matrix).all():
            raise InputError(f"{where} has cells that are not numbers. Fill them in.")
        if np.abs(matrix).max() > _NEGLIGIBLE:  # The null is always there.
            patterns.append(from_covariance(name, matrix))
    return patterns
