"""How many cells each guide, target and pair has. Each cell counts with its probability."""

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.sparse_rows import SparseRows
from countzoo.errors import inform, listed, warn
from countzoo.models.glm_eiv.controls import Weights

FEWEST_NONZERO = 7
_GENES_AT_A_TIME = 32


def cells_table(
    labels: pd.DataFrame, rows: np.ndarray, carriers: sparse.csr_array, reads: sparse.csr_array | None
) -> pd.DataFrame:
    table = labels.assign(cells=_whole(carriers.sum(axis=1)[rows]))
    return table if reads is None else table.assign(reads=_whole(reads.sum(axis=1)[rows]))


def nonzero_cells(genes: SparseRows, carriers: SparseRows, weights: Weights | None) -> pd.DataFrame:
    """For each pair: the cells on each side of its comparison, and those of them with a read of the gene."""
    used, first, target = np.unique(carriers.rows, return_index=True, return_inverse=True)
    carried = carriers[first].to_scipy()
    if weights is None:
        baseline, perturbed, shared = np.ones(genes.width), carried, carried
    else:
        baseline, shared = weights.controls, carried.multiply(weights.controls).tocsr()
        perturbed = (weights.own[first].to_scipy() + shared).minimum(carried)
    # One product gives all of a gene's sums: over each target's cells, and over the baseline without them.
    groups = sparse.vstack([perturbed, shared, sparse.csr_array(baseline[None])]).T.tocsr()
    stored = len(genes.starts) - 1
    parts = (genes.part(at, min(at + _GENES_AT_A_TIME, stored)) for at in range(0, stored, _GENES_AT_A_TIME))
    nonzero = np.vstack([((part.to_scipy() != 0) @ groups).toarray() for part in parts])
    cells, gene = groups.sum(axis=0), genes.rows
    table = pd.DataFrame(
        {
            "cells_perturbed": _whole(cells[target]),
            "cells_compared": _whole(cells[-1] - cells[len(used) + target]),
            "nonzero_perturbed": _whole(nonzero[gene, target]),
            "nonzero_compared": _whole(nonzero[gene, -1] - nonzero[gene, len(used) + target]),
        }
    )
    return table.assign(few_nonzero=table.filter(like="nonzero_").min(axis=1) < FEWEST_NONZERO)


def warn_of_empty(guides: pd.DataFrame, targets: pd.DataFrame, tested: pd.Series) -> None:
    """`tested` are the names of the targets and guides that have pairs."""
    names = tested.unique()
    guides = guides[guides["target"].isin(names) | guides["grna"].isin(names)]
    targets = targets[targets["target"].isin(guides["target"])]
    if len(empty := targets["target"][targets["cells"] == 0]):
        warn(
            f"No cell clearly carries {len(empty):,} of the {len(targets):,} targets ({listed(empty)}). "
            "Check their guides in the estimates' table guides."
        )
    if len(idle := guides["grna"][(guides["cells"] == 0) & ~guides["target"].isin(empty)]):
        inform(
            f"No cell clearly carries {len(idle):,} of the other targets' guides ({listed(idle)}); see the "
            "estimates' table guides."
        )


def _whole(values: np.ndarray) -> np.ndarray:
    return np.rint(values).astype(int)
