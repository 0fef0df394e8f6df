"""A Parquet file as a DataFrame. arro3 reads it, since pandas would load pyarrow at every start."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from countzoo.data.ids import as_ids, require_ids
from countzoo.errors import InputError, reading
from countzoo.readers import limits

_MARK = b"PAR1"
_UNNAMED = "__index_level_0__"


def read_parquet(path: Path) -> pd.DataFrame:
    """The index is the one that pandas stored, unless that only numbers the rows, or the first column."""
    from arro3.io import read_parquet

    damaged = InputError(f"{path} is not a complete Parquet file. Write or copy it again.")
    with reading(path), path.open("rb") as stream:
        start = stream.read(len(_MARK))
        stream.seek(max(path.stat().st_size - len(_MARK), 0))
        if start != _MARK or stream.read() != _MARK:
            raise damaged
    most = min(limits.MAX_PARQUET_CELLS, limits.most_unpacked(path.stat().st_size))
    try:
        reader = read_parquet(path)
        names, notes, batches, cells = reader.schema.names, reader.schema.metadata_str, [], 0
        for batch in reader:
            if (cells := cells + batch.num_rows * batch.num_columns) > most:
                break
            batches.append(batch)
        stored = json.loads(notes.get("pandas", "{}")).get("index_columns", [])
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException:  # A panic in the Rust reader is no Exception.
        raise damaged from None
    if cells > most:
        raise InputError(f"{path} has more than {most:,} cells, the limit for a Parquet file of its size.")
    require_ids(as_ids(names or [""]), "column", str(path))
    ordered = "pandas" in notes or "r" in notes  # Other writers list levels as they come.
    columns = {at: _column([batch.column(at) for batch in batches], ordered) for at in range(len(names))}
    frame = pd.DataFrame(columns).set_axis(names, axis=1)
    index = [name for name in stored if name in names]
    for run in stored:
        if isinstance(run, dict) and run.get("name"):  # Of consecutive ids, pandas stores only the ends.
            ids = pd.RangeIndex(run["start"], run["stop"], run["step"], name=run["name"])
            if len(ids) != len(frame):
                raise damaged
            return frame.set_axis(ids)
    if index == [_UNNAMED] and frame[_UNNAMED].dtype.kind in "iu" and frame.dtypes.iloc[0].kind == "O":
        frame, index = frame.drop(columns=index), []  # Row numbers, left from filtering.
    frame = frame.set_index(index or names[0])
    return frame.rename_axis("id") if frame.index.name == _UNNAMED else frame


def _column(parts: list[Any], ordered: bool) -> pd.Series:
    """A dictionary is a pandas Categorical or an R factor, so its values stay levels."""
    from arro3.core import DataType, dictionary_dictionary

    cells = [cell for part in parts for cell in part.to_pylist()]
    if not parts:
        return pd.Series(cells)
    if DataType.is_dictionary(kind := parts[0].type):
        levels = pd.Series([level for part in parts for level in dictionary_dictionary(part).to_pylist()])
        has_order = ordered and levels.dtype.kind == "O"  # The file keeps none for numbers.
        return pd.Series(pd.Categorical(cells, levels.dropna().unique() if has_order else None))
    if DataType.is_binary(kind) or DataType.is_large_binary(kind):  # Some writers do not mark text as such.
        return pd.Series(cells).str.decode("utf-8", "replace")
    return pd.Series(cells, dtype=float if DataType.is_decimal(kind) else None)
