"""Tables as Parquet files, for those that are too long for a CSV file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_ROWS_A_GROUP = 2**18


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    """In groups of rows, so that a reader can take a part."""
    from arro3.core import Table
    from arro3.io import write_parquet

    columns = Table.from_pydict({str(name): _array(column) for name, column in table.items()})
    with path.open("wb") as stream:
        write_parquet(columns, stream, compression="snappy", max_row_group_size=_ROWS_A_GROUP)


def _array(column: pd.Series) -> Any:
    from arro3.core import Array, DataType

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return Array.from_numpy(np.ascontiguousarray(column))
    codes, levels = pd.factorize(column)
    if pd.api.types.infer_dtype(levels) == "boolean":
        distinct = Array([*map(bool, levels), None], DataType.bool())
    else:
        distinct = Array([*map(str, levels), None], DataType.large_string())
    return distinct.take(Array.from_numpy(np.where(codes < 0, len(levels), codes)))
