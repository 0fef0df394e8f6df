"""The user's list of negative counts that are to be treated as missing."""

from pathlib import Path

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listed
from countzoo.readers.tables import describe, read_table


def missing_cells(source: Path | pd.DataFrame, negatives: np.ndarray, rois: np.ndarray) -> np.ndarray:
    """A mask of negatives x ROIs, from a table with the columns `probe` and `roi`."""
    table, name = read_table(source, names=("probe", "roi")), describe(source, "`missing`")
    if not {"probe", "roi"} <= set(table):
        raise InputError(f"{name} needs the columns 'probe' and 'roi', and has {listed(table.columns)}.")

    def positions(column: str, ids: np.ndarray, kind: str) -> np.ndarray:
        found = pd.Index(ids).get_indexer(table[column])
        if (found < 0).any():
            raise InputError(
                f"In {name}, the column {column!r} has {listed(table[column][found < 0].unique())}, which "
                f"are not among the {kind} of the counts. Correct or remove those rows."
            )
        return found

    mask = np.zeros((len(negatives), len(rois)), bool)
    mask[positions("probe", negatives, "negative probes"), positions("roi", rois, "ROIs")] = True
    return mask
