"""What the models need, and nothing else, of an AnnData in memory, an .h5ad file or a Zarr store."""

from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
from anndata import AnnData, read_h5ad
from anndata.io import read_elem, sparse_dataset

from countzoo.data.blocks import SIGNS_OF_DAMAGE, in_memory, is_on_disk, stored_matrix, stored_values
from countzoo.data.counts import no_matrix
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.errors import InputError, reading, unknown, warn
from countzoo.readers.hdf5 import open_hdf5

_MOST_VALUES_LOADED = 50_000_000
_ZARR_MARKERS = ("zarr.json", ".zgroup")


def is_anndata(source: object) -> bool:
    if not isinstance(source, str | PathLike):
        return isinstance(source, AnnData)
    return Path(source).suffix.lower() == ".h5ad" or _is_zarr(Path(source))


def open_anndata(source: Any, name: str, layer: str | None, *, copy: bool) -> AnnData:
    """A new AnnData whose X is the counts. A large matrix on disk stays there, and its file open.

    Without `copy`, a matrix in memory is shared with `source`.
    """
    try:
        if isinstance(source, AnnData):
            return _with_lengths(_from_object(source, name, layer, copy), source.layers.get(LENGTH_LAYER))
        return _from_file(Path(source), layer)
    except InputError:
        raise
    except SIGNS_OF_DAMAGE as error:
        raise InputError(f"{name} is not a readable AnnData file: {error}") from None


def _is_zarr(path: Path) -> bool:
    with reading(path):
        return path.suffix.lower() == ".zarr" or any((path / marker).is_file() for marker in _ZARR_MARKERS)


def _from_object(data: AnnData, name: str, layer: str | None, copy: bool) -> AnnData:
    has_x = "X" in data.file if data.isbacked and data.file.is_open else True
    _require_matrix(name, layer, [key for key in data.layers if key], has_x)
    matrix, view = stored_matrix(data, layer)
    if matrix is None:
        raise no_matrix(name, data.layers)
    if view:
        part = _assembled(matrix, *_sheets(view.whole))[view.samples, view.features]
        return part if is_on_disk(stored_matrix(part)[0]) else part.copy()
    if is_on_disk(matrix) or not copy:
        return _assembled(matrix, *_sheets(data))
    return AnnData(matrix.copy(), *_sheets(data))


def _sheets(data: AnnData) -> list[pd.DataFrame]:
    """Copies of obs and var, which `read_lazy` leaves on disk."""
    return [
        sheet.copy() if isinstance(sheet, pd.DataFrame) else sheet.to_memory()
        for sheet in (data.obs, data.var)
    ]


def _from_file(path: Path, layer: str | None) -> AnnData:
    if _is_zarr(path):
        import zarr

        with reading(path):  # Zarr's own message for a missing folder is hard to read.
            next(path.iterdir(), None)
        root: Any = zarr.open_group(path, mode="r")
    else:
        root = open_hdf5(path)
        if isinstance(root["obs"], h5py.Dataset):  # Before AnnData 0.7; only its full reader knows these.
            return _from_object(read_h5ad(path), str(path), layer, copy=False)

    if "mod" in root:
        raise InputError(f"{path} holds a MuData. Give it as a file that ends in .h5mu, or as an object.")
    _require_matrix(str(path), layer, sorted(root["layers"]) if "layers" in root else [], "X" in root)
    stored = root["X"] if layer is None else root["layers"][layer]
    is_dense = hasattr(stored, "dtype")
    if not is_dense and _is_zarr(path):
        _warn_of_absent_chunks(stored, path)
    matrix = stored if is_dense else sparse_dataset(stored)
    data = _assembled(matrix, read_elem(root["obs"]), read_elem(root["var"]))
    return _with_lengths(data, read_elem(root[key]) if (key := f"layers/{LENGTH_LAYER}") in root else None)


def _with_lengths(data: AnnData, lengths: Any) -> AnnData:
    if lengths is not None:
        data = data.copy() if data.is_view else data
        data.layers[LENGTH_LAYER] = lengths.copy()
    return data


def _require_matrix(name: str, layer: str | None, layers: list[str], has_x: bool) -> None:
    if layer is None and not has_x:
        raise no_matrix(name, layers)
    if layer is not None and layer not in layers:
        raise unknown(f"layer of {name}", layer, layers)


def _assembled(matrix: Any, obs: pd.DataFrame, var: pd.DataFrame) -> AnnData:
    if is_on_disk(matrix) and stored_values(matrix) <= _MOST_VALUES_LOADED:
        matrix = in_memory(matrix)
    return AnnData(matrix, obs, var)


def _warn_of_absent_chunks(matrix: Any, path: Path) -> None:
    """Zarr leaves out chunks of zeros, so a lost one goes unnoticed. A sparse matrix hardly has any."""
    if any(
        part.size and part.nchunks_initialized < part.nchunks for part in map(matrix.get, ("data", "indices"))
    ):
        warn(
            f"Some chunks of the sparse counts in {path} have no file, and are read as zeros. If the store "
            "was copied or written only in part, the counts are wrong: copy it again."
        )
