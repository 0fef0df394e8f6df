"""Groups of the fixed design without a read, whose coefficients have no finite estimate."""

import numpy as np

from countzoo.design.design import leverages
from countzoo.models.nb_glm.classical import UNBOUNDED_SD
from countzoo.models.rnaseq.glm import Genes, fit_glm
from countzoo.protocol import Arrays


def empty_samples(counts: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Genes x samples: where the best coefficients take the mean to zero."""
    empty = np.zeros(counts.shape, bool)
    suspects = np.flatnonzero(_unseen_directions(counts > 0, design).any(axis=(1, 2)))
    if len(suspects):
        seen = (counts[suspects] > 0).astype(float)
        root = fit_glm(Genes(seen, np.zeros(len(design)), np.ones(len(design)), design), 0.1).root
        empty[suspects] = np.linalg.norm(design @ root, axis=2) > UNBOUNDED_SD
    return empty


def with_half_a_read(counts: np.ndarray, empty: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each empty group gains half a read, shared by leverage."""
    return counts + empty * leverages(design) / 2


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
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    values, vectors = np.linalg.eigh((seen @ products).reshape(len(seen), design.shape[1], -1))
    return vectors * (values <= 1e-12 * values[:, -1:])[:, None]
