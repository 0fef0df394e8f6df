"""Groups of the fixed design without a read, whose coefficients have no finite estimate."""

from typing import Any

import numpy as np

from countzoo.data.sparse_rows import SparseRows, by_row, dense_blocks
from countzoo.models.mixed.tiles import room_for_cells
from countzoo.models.nb_glm.classical import UNBOUNDED_SD
from countzoo.models.rnaseq.glm import Genes, fit_glm
from countzoo.protocol import Arrays


def empty_samples(counts: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Genes x samples: where the best coefficients take the mean to zero."""
    empty = np.zeros(counts.shape, bool)
    suspects = np.flatnonzero(_unseen_directions(counts > 0, design).any(axis=(1, 2)))
    if len(suspects):
        empty[suspects] = _emptied(counts[suspects] > 0, design, spare=0)
    return empty


def empty_cells(counts: SparseRows, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `empty_samples`, and which of them is each gene's."""

    def has_unseen(block: np.ndarray) -> Any:
        seen = (design.compress(gene > 0, axis=0) for gene in block)
        return _null_spaces(np.array([rows.T @ rows for rows in seen])).any(axis=(1, 2))

    suspects, cells = np.flatnonzero(by_row(has_unseen, counts)), len(design)
    numbers, rows = {bytes(cells): 0}, np.zeros(len(counts), np.int64)
    if len(suspects):
        blocks = dense_blocks(counts[suspects])
        found = (
            each for block in blocks for each in _emptied(block > 0, design, room_for_cells(cells) - cells)
        )
        rows[suspects] = [numbers.setdefault(each.tobytes(), len(numbers)) for each in found]
    return np.array([np.frombuffer(each, bool) for each in numbers]), rows


def _emptied(seen: np.ndarray, design: np.ndarray, spare: int) -> np.ndarray:
    """With `spare` samples of no weight, one compiled program serves many numbers of cells."""
    weights = np.pad(np.ones(len(design)), (0, spare))
    genes = Genes(
        np.pad(seen * 1.0, ((0, 0), (0, spare))), 0 * weights, weights, np.pad(design, ((0, spare), (0, 0)))
    )
    return np.linalg.norm(design @ fit_glm(genes, 0.1).root, axis=2) > UNBOUNDED_SD


def with_half_a_read(
    counts: np.ndarray, rows: np.ndarray, empty: np.ndarray, leverages: np.ndarray
) -> np.ndarray:
    """Each empty group gains half a read, shared by leverage. `rows` are the genes' in `empty`."""
    return counts + empty[rows] * leverages / 2


def unbounded(empty: np.ndarray, design: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """The genes in which the contrast rests on an empty group."""
    unit_rows = np.linalg.qr(contrast.T)[0].T
    return np.abs(unit_rows @ _unseen_directions(~empty, design)).max(axis=(1, 2)) > 1e-6


def with_open_intervals(columns: Arrays, genes: np.ndarray) -> Arrays:
    """In those genes the data bound the effect on one side at most."""
    if "lower" not in columns:
        return columns
    lower, upper = columns["lower"], columns["upper"]
    return columns | {
        "lower": np.where(genes & (lower < 0), -np.inf, lower),
        "upper": np.where(genes & (upper > 0), np.inf, upper),
    }


def _unseen_directions(seen: np.ndarray, design: np.ndarray) -> np.ndarray:
    """For each gene, columns that span the null space of its seen design rows, and columns of zeros."""
    return _null_spaces(np.stack([seen @ (design * column[:, None]) for column in design.T], axis=1))


def _null_spaces(squares: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(squares)
    return vectors * (values <= 1e-12 * values[:, -1:])[:, None]
