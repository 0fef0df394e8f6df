"""Rows of a sparse matrix that become dense only when they are computed with."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from countzoo.data.blocks import Block

_VALUES_PER_BLOCK = 2**17


@dataclass(frozen=True)
class SparseRows:
    """Chosen `rows`, in any order and with repeats, of a matrix in compressed-row form.

    Values that share a place add up.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int
    rows: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """From a SciPy CSR matrix."""
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], np.arange(matrix.shape[0]))

    @classmethod
    def by_feature(cls, walk: Callable[[], Iterable[Block]], samples: int, features: int) -> "SparseRows":
        """Features x samples. A first walk finds the size, so that the second fills it in without a copy."""
        lengths, kind = np.zeros(features, np.int64), np.dtype(np.uint8)
        for block in walk():
            lengths += np.bincount(block.features, minlength=features)
            kind = np.promote_types(kind, _narrowest_type(block.values))
        starts = np.append(0, lengths.cumsum())
        columns, values, ends = np.empty(starts[-1], np.int32), np.empty(starts[-1], kind), starts[:-1].copy()
        for block in walk():
            # NumPy sorts narrow integers in linear time.
            order = np.argsort(block.features.astype(np.min_scalar_type(features)), kind="stable")
            added = np.bincount(block.features, minlength=features)
            ends += added
            places = (ends - added.cumsum()).repeat(added) + np.arange(len(order))
            columns[places], values[places] = block.samples[order], block.values[order]
        return cls(starts, columns, values, samples, np.arange(features))

    def part(self, start: int, stop: int) -> "SparseRows":
        """A run of the matrix's rows, as a matrix of its own that shares the memory."""
        entries, starts = slice(self.starts[start], self.starts[stop]), self.starts[start : stop + 1]
        return SparseRows(
            starts - starts[0],
            self.columns[entries],
            self.values[entries],
            self.width,
            np.arange(stop - start),
        )

    def to_scipy(self) -> sparse.csr_array:
        shape = len(self.starts) - 1, self.width
        return sparse.csr_array((self.values.astype(float), self.columns, self.starts), shape)[self.rows]

    def transpose(self) -> "SparseRows":
        shape = len(self.starts) - 1, self.width
        return SparseRows.of(
            sparse.csr_array((self.values, self.columns, self.starts), shape)[self.rows].T.tocsr()
        )

    def sum(self, axis: int) -> np.ndarray:
        if axis == 1:
            return np.array(
                [self.values[self.starts[row] : self.starts[row + 1]].sum(dtype=float) for row in self.rows]
            )
        return over_rows(lambda block: block.sum(axis=0), self)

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
            dense[place] = np.bincount(self.columns[entries], self.values[entries], self.width)
        return dense

    def __reduce__(self) -> tuple:
        """A cluster's worker is sent only the rows that it needs."""
        needed, rows = np.unique(self.rows, return_inverse=True)
        entries = [slice(self.starts[row], self.starts[row + 1]) for row in needed]
        columns, values = (
            np.concatenate([each[:0], *(each[part] for part in entries)])
            for each in (self.columns, self.values)
        )
        return SparseRows, (
            np.append(0, np.diff(self.starts)[needed].cumsum()),
            columns,
            values,
            self.width,
            rows,
        )


@dataclass(frozen=True)
class DerivedRows:
    """The matrix `make(*own, *shared)`, worked out only for the rows in use. `own` have the same rows."""

    make: Callable[..., np.ndarray]
    own: tuple
    shared: tuple
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def __len__(self) -> int:
        return len(self.own[0])

    def __getitem__(self, rows: Any) -> "DerivedRows":
        return replace(self, own=tuple(each[rows] for each in self.own))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.make(*map(np.asarray, self.own), *self.shared), dtype)


Rows: TypeAlias = np.ndarray | SparseRows | DerivedRows
Counts: TypeAlias = np.ndarray | SparseRows


def dense_blocks(matrix: Rows) -> Iterator[np.ndarray]:
    """A few rows at a time, unless it is dense already."""
    if isinstance(matrix, np.ndarray):
        yield matrix
        return
    step = max(_VALUES_PER_BLOCK // matrix.width, 1)
    for first in range(0, max(len(matrix), 1), step):
        yield np.asarray(matrix[first : first + step])


def by_row(function: Callable[[np.ndarray], Any], matrix: Rows) -> np.ndarray:
    """`function(matrix)`, if that treats each row on its own."""
    return np.concatenate([function(block) for block in dense_blocks(matrix)])


def over_rows(function: Callable[[np.ndarray], np.ndarray], matrix: Rows) -> np.ndarray:
    """`function(matrix)`, if that is a sum over the rows."""
    return np.asarray(sum(map(function, dense_blocks(matrix))))


def _narrowest_type(values: np.ndarray) -> np.dtype:
    """That holds them exactly. Counts of single cells mostly take one byte or two."""
    whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
    if whole and values.min(initial=0) >= 0 and (largest := int(values.max(initial=0))) < 2**32:
        return np.min_scalar_type(largest)
    return np.dtype(float)
