"""Which cells carry each guide or target, judged by the guide counts alone or given by the user.

The pairs' own fits weigh this anew. Here all guides are judged at once, to count cells and find the controls.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit

from countzoo.errors import InputError, inform, listed
from countzoo.models.glm_eiv.tables import keyed_table, listed_rows
from countzoo.readers.tables import TableSource

NEGLIGIBLE = 1e-3
"""A smaller probability is taken as zero."""
_DEPTH_STEP = 0.05
"""Cells whose log depths round to the same multiple of this, and whose counts are equal, are judged once."""
_STEPS = 40
_LEAST_GAIN = 10.0
"""In log-likelihood, over a single group."""
_FAINTEST = 0.1
"""A second group is ambient reads if it has less than this share of the carriers' usual count."""


def carrier_probabilities(counts: sparse.csr_array, offsets: np.ndarray) -> sparse.csr_array:
    """Rows x cells, from a mixture of two Poissons for each row. A cell without a read is no carrier."""
    counts = counts.copy()
    counts.sum_duplicates()
    counts.eliminate_zeros()
    if not counts.nnz:
        return counts
    size = counts.shape[0]
    row, y, depth, cells, group_of_entry = _grouped(counts, offsets)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(row, cells * values, size) + 1e-9

    def log_density(rate: np.ndarray) -> np.ndarray:
        return y * np.log(rate)[row] - rate[row] * depth

    # Most reads lie in carriers, however few those are. So the typical read's cell shows their level.
    level = np.exp(total(y * np.log(np.maximum(y, 1) / depth)) / total(y))
    carries = (y / depth > level[row] / 3).astype(float)
    for _ in range(_STEPS):
        share = np.clip(total(carries) / len(offsets), 1e-12, 1 - 1e-12)
        low, high = (total(each * y) / total(each * depth) for each in (1 - carries, carries))
        odds = logit(share)[row] + log_density(high) - log_density(low)
        carries = expit(odds)
    mixed = np.log1p(-share)[row] + log_density(low) + np.logaddexp(0, odds)
    is_real = (total(mixed - log_density(total(y) / total(depth))) > _LEAST_GAIN) & (high > low)
    if is_real.any():
        is_real &= high > _FAINTEST * np.median(high[is_real])
    counts.data = np.where(is_real[row] & (carries >= NEGLIGIBLE), carries, 0)[group_of_entry]
    counts.eliminate_zeros()
    return counts


def _grouped(counts: sparse.csr_array, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each group's row, count, depth and number of cells; and the group of each stored count."""
    steps, step_of_cell = np.unique(np.round((offsets - offsets.mean()) / _DEPTH_STEP), return_inverse=True)
    places, span = counts.shape[0] * len(steps), int(counts.data.max()) + 1
    place = np.arange(0, places, len(steps)).repeat(np.diff(counts.indptr)) + step_of_cell[counts.indices]
    group_of_entry, keys = pd.factorize(place * span + counts.data.astype(np.int64))
    without_reads = np.tile(np.bincount(step_of_cell), counts.shape[0]) - np.bincount(place, minlength=places)
    place, y = np.divmod(np.append(keys, span * np.arange(places)), span)
    row, step = np.divmod(place, len(steps))
    cells = np.append(np.bincount(group_of_entry), without_reads)
    return row, y, np.exp(_DEPTH_STEP * steps)[step], cells, group_of_entry


def given_carriers(source: TableSource, guides: pd.Index, cells: pd.Index) -> sparse.csr_array:
    """Guides x cells, with 1 where the user's table assigns the guide."""
    table, name = keyed_table(source, "the table of given assignments", ["cell", "grna"])
    rows, columns = guides.get_indexer(table["grna"]), cells.get_indexer(table["cell"])
    if (rows < 0).any():
        raise InputError(
            f"{name} has guides that are not in the guides table: {listed_rows(table[rows < 0])}. "
            "Correct or remove them."
        )
    if not (known := columns >= 0).any():
        raise InputError(
            f"No cell of {name} ({listed(table['cell'], 3)}) is among the counts' ({listed(cells, 3)}). "
            "Use the same barcodes in both."
        )
    if len(absent := table["cell"][~known].unique()):
        inform(f"{len(absent):,} cells of {name} are not in the counts ({listed(absent, 3)}).")
    return sparse.csr_array((np.ones(known.sum()), (rows[known], columns[known])), (len(guides), len(cells)))
