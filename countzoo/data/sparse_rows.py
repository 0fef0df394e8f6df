"""Rows of a sparse matrix that become dense only when they are computed with."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class SparseRows:
    """Chosen `rows`, in any order and with repeats, of a matrix in compressed-row form."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int
    rows: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """From a SciPy CSR matrix."""
        matrix.sum_duplicates()
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], np.arange(matrix.shape[0]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.width

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> "SparseRows":
        return replace(self, rows=self.rows[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        dense = np.zeros(self.shape, dtype or float)
        for place, row in enumerate(self.rows):
            entries = slice(self.starts[row], self.starts[row + 1])
            dense[place, self.columns[entries]] = self.values[entries]
        return dense
