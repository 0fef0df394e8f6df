"""A screen's input tables, and where their names lie in the matrix."""

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.errors import InputError, listed, unknown
from countzoo.readers.tables import TableSource, describe, read_table

_NAME_COLUMNS = ("name", "gene_symbols", "gene_ids")


def keyed_table(source: TableSource, role: str, keys: list[str]) -> tuple[pd.DataFrame, str]:
    """The table with its `keys` first, and what to call it in a message."""
    table, name = read_table(source, names=keys).reset_index(drop=True), describe(source, role)
    for key in keys:
        if key not in table:
            raise unknown(f"column of {name}, which needs {listed(keys)}", key, table.columns)
    table = table[[*keys, *table.columns.drop(keys)]]
    if table.empty:
        raise InputError(f"There are no rows in {name}.")
    for bad, fault in (
        ((table[keys] == "").any(axis=1), "an empty cell"),
        (table.duplicated(keys), "a repeat"),
    ):
        if bad.any():
            raise InputError(
                f"There is {fault} in {name}: {listed_rows(table[bad])}. Correct or remove those rows."
            )
    return table, name


def listed_rows(table: pd.DataFrame) -> str:
    return listed((f"{first}:{second} (row {row + 1})" for row, first, second, *_ in table.itertuples()), 20)


def locate(ids: pd.Series, data: AnnData) -> np.ndarray:
    """Each id's column in the matrix, or -1."""
    found = data.var_names.get_indexer(ids)
    for column in data.var.columns.intersection(_NAME_COLUMNS):
        names = pd.Series(np.arange(data.n_vars), data.var[column].astype(str))
        by_name = names[~names.index.duplicated(keep=False)].reindex(ids, fill_value=-1)
        found = np.where(found < 0, by_name, found)
    return found
