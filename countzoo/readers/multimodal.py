"""MuData, in memory or as an .h5mu file, with its modalities side by side in one AnnData."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData
from anndata.io import read_elem
from scipy import sparse

from countzoo.data.blocks import in_memory
from countzoo.data.ids import require_ids
from countzoo.errors import InputError, listed, unknown
from countzoo.readers.hdf5 import open_hdf5


def is_mudata(source: object) -> bool:
    if isinstance(source, str | PathLike):
        return Path(source).suffix.lower() == ".h5mu"
    return isinstance(getattr(source, "mod", None), Mapping)


def read_mudata(source: Any, name: str, layer: str | None) -> AnnData:
    if isinstance(source, str | PathLike):
        return _joined(*_from_file(Path(source)), name, layer)
    return _joined(source.mod, source.obs, name, layer)


def _from_file(path: Path) -> tuple[dict[str, AnnData], pd.DataFrame]:
    try:
        with open_hdf5(path) as file:
            cells, groups = read_elem(file["obs"]), file["mod"]
            # HDF5 lists groups by name, so the format keeps their order in an attribute.
            names = dict.fromkeys([*groups.attrs.get("mod-order", ()), *groups])
            modalities = {name: read_elem(groups[name]) for name in names if name in groups}
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a readable MuData file: {error}") from None
    return modalities, cells


def _joined(modalities: Any, cells: pd.DataFrame, source: str, layer: str | None) -> AnnData:
    """A modality's own sample columns are named "modality:column", and "column" if no other has that.

    Usually only the genes have been normalised, so a modality without the layer gives its X for it.
    """
    require_ids(cells.index, "sample", source)
    matrices, features, columns = [], [], {}
    for name, modality in modalities.items():
        matrix = modality.layers.get(layer or "", modality.X) if isinstance(modality, AnnData) else None
        if matrix is None:
            raise InputError(f"The modality {name!r} of {source} has no count matrix X.")
        require_ids(modality.obs_names, "sample", f"the modality {name!r} of {source}")
        rows = modality.obs_names.get_indexer(cells.index)
        if (rows < 0).any():
            raise InputError(
                f"The modality {name!r} of {source} lacks the cells {listed(cells.index[rows < 0])}. "
                "Keep the cells that all modalities have."
            )
        matrices.append(sparse.csr_matrix(in_memory(matrix))[rows])
        features.append(modality.var.assign(modality=name))
        columns[name] = modality.obs.iloc[rows]

    layers = {name for modality in modalities.values() for name in modality.layers if name}
    if layer is not None and layer not in layers:
        raise unknown(f"layer of {source}", layer, sorted(layers))
    own = pd.concat(columns.values(), axis=1)
    sheet = pd.concat(
        [
            cells,
            own.loc[:, ~own.columns.duplicated(keep=False)],
            *(c.add_prefix(f"{n}:") for n, c in columns.items()),
        ],
        axis=1,
    )
    var = pd.concat(features)
    require_ids(var.index, "feature", source)
    return AnnData(sparse.hstack(matrices, "csr"), sheet.loc[:, ~sheet.columns.duplicated()], var)
