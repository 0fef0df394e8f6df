"""Checksums of what a model was fitted to, by which fits of different data are told apart."""

import hashlib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.blocks import blocks
from countzoo.data.ids import PROBE_COLUMNS


def data_checksums(data: AnnData, options: Iterable[object] = ()) -> dict[str, str]:
    """Of the `counts`, and of the columns of the `sheets` that the options name, both in any order of
    samples and features; and of that `order`."""
    # A weighted sum per sample needs no sorted copy of the matrix, and with small whole weights it is exact.
    weights = _id_hashes(data.var_names) % (2**16 - 1) + 1.0
    totals = np.zeros(data.n_obs)
    for block in blocks(data):
        np.add.at(totals, block.samples, block.values * weights[block.features])
    sums = pd.DataFrame({"sum": totals}, data.obs_names)
    text = " ".join(str(value) for value in options if isinstance(value, str | list | dict))
    named = [bool(re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text, re.I)) for name in data.obs]
    sheets = data.obs.loc[:, named], data.var.loc[:, data.var.columns.isin(PROBE_COLUMNS)]
    return {
        "counts": _digest([np.sort(_row_hashes(sums))]),
        "sheets": _digest(np.sort(_row_hashes(_comparable(sheet))) for sheet in sheets),
        "order": _digest(map(_id_hashes, (data.obs_names, data.var_names))),
    }


def _comparable(sheet: pd.DataFrame) -> pd.DataFrame:
    """Alike whatever the order and types of its columns. Files often keep numbers in single precision."""
    kinds = {name: np.float32 if kind.kind in "iuf" else str for name, kind in sheet.dtypes.items()}
    with np.errstate(over="ignore"):
        return sheet.sort_index(axis=1).astype(kinds)


def _id_hashes(ids: pd.Index) -> np.ndarray:
    return pd.util.hash_array(ids.to_numpy(object), categorize=False)


def _row_hashes(table: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(table, categorize=False).to_numpy()


def _digest(arrays: Iterable[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.astype("<u8").tobytes() for array in arrays)).hexdigest()
