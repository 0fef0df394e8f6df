"""MuData, in memory or as an .h5mu file, with its modalities side by side in one AnnData."""

from pathlib import Path
from typing import Any

import h5py
import pandas as pd
from anndata import AnnData
from anndata.io import read_elem
from scipy import sparse

from countzoo.data.ids import require_ids
from countzoo.errors import InputError, listed, reading, unknown


def read_h5mu(path: Path, layer: str | None) -> AnnData:
    with reading(path):
        path.open("rb").close()  # h5py's own message for a missing file is hard to read
    try:
        with h5py.File(path) as file:
            cells = read_elem(file["obs"])
            modalities = {name: read_elem(group) for name, group in file["mod"].items()}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a readable MuData file: {error}") from None
    return join_modalities(modalities, cells, str(path), layer)


def join_modalities(modalities: Any, cells: pd.DataFrame, source: str, layer: str | None) -> AnnData:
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
        matrices.append(sparse.csr_matrix(matrix)[rows])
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
    joined = sparse.hstack(matrices, "csr")
    return AnnData(
        joined, sheet.loc[:, ~sheet.columns.duplicated()], var, layers={layer: joined} if layer else {}
    )
