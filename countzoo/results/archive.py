"""Plain records on disk: a zip archive of `manifest.json` and .npy arrays, with no pickle.

The manifest is a tree of JSON values. Each JSON object in it has one key, which says what it stands for:
"dict", "array" (the name of a member), "table", "float" (not finite) or "path".
"""

import dataclasses
import json
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from countzoo.engine import spill

_MANIFEST = "manifest.json"


def write(path: Path, header: dict[str, Any], contents: dict[str, Any]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        manifest = header | {"contents": _encode(contents, archive)}
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))


def read(path: Path, check: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
    """The manifest with its contents as plain records. `check` sees it before any array is read."""
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read(_MANIFEST))
        check(manifest)
        return manifest | {"contents": _decode(manifest["contents"], archive)}


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case np.ndarray():
            if value.dtype == object:
                # Numbers that pandas holds as objects stay numbers; text needs a dtype that is not pickled.
                value = np.array(value.tolist())
            member = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(member, "w", force_zip64=True) as stream:
                _write_array(stream, value.astype(str) if value.dtype == object else value)
            return {"array": member}
        case pd.DataFrame():
            columns = {str(name): column.to_numpy() for name, column in value.items()}
            return {"table": _encode([value.index.to_numpy(), columns], archive)}
        case dict():
            return {"dict": {key: _encode(item, archive) for key, item in value.items()}}
        case list() | tuple():
            return [_encode(item, archive) for item in value]
        case np.generic():
            return _encode(value.item(), archive)
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case Path():
            return {"path": str(value)}
    return _encode(vars(value), archive) if dataclasses.is_dataclass(value) else value


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case {"array": member}:
            with archive.open(member) as stream:
                # Reaching the end checks the checksum, which must come before trusting the array's header.
                while stream.read(2**20):
                    pass
            with archive.open(member) as stream:
                return _read_array(stream, archive.getinfo(member).file_size)
        case {"table": parts}:
            index, columns = _decode(parts, archive)
            return pd.DataFrame(columns, index)
        case {"dict": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case {"float": text}:
            return float(text)
        case {"path": text}:
            return Path(text)
        case list():
            return [_decode(item, archive) for item in node]
    return node


def _write_array(stream: IO[bytes], array: np.ndarray) -> None:
    if array.nbytes < spill.LARGE:
        np.save(stream, array, allow_pickle=False)
        return
    header = {
        "descr": np.lib.format.dtype_to_descr(array.dtype),
        "fortran_order": False,
        "shape": array.shape,
    }
    np.lib.format.write_array_header_1_0(stream, header)
    # A single row may be all of it.
    for piece in spill.pieces(array.reshape(-1) if array.flags.c_contiguous else array):
        stream.write(piece.tobytes())


def _read_array(stream: IO[bytes], size: int) -> np.ndarray:
    if size >= spill.LARGE and np.lib.format.read_magic(stream) == (1, 0):
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        if not fortran_order and not dtype.hasobject and math.prod(shape) * dtype.itemsize <= size:
            array = spill.allocate(shape, dtype)
            for piece in spill.pieces(array.reshape(-1)):
                piece[:] = np.frombuffer(stream.read(piece.nbytes), dtype, len(piece))
            return array
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
