"""Cell Ranger's folder of a sparse matrix, its features and its barcodes."""

import zlib
from pathlib import Path

import pandas as pd
from anndata import AnnData

from countzoo.data.ids import as_ids, require_ids
from countzoo.data.tables import read_text
from countzoo.errors import InputError, reading


def read_cell_ranger(folder: Path) -> AnnData:
    """Cells x features, sparse. `var` has `name` and `feature_type`."""
    from scipy.io import mmread  # slow to import, and only needed here

    matrix_path = _find(folder, "matrix.mtx")
    features_path = _find(folder, "features.tsv", "genes.tsv")
    barcodes_path = _find(folder, "barcodes.tsv")
    features, barcodes = _fields(features_path), _fields(barcodes_path)
    var = pd.DataFrame(
        {
            "name": [row[1] if len(row) > 1 else row[0] for row in features],
            # Before version 3 there was no such field, and no other type.
            "feature_type": [row[2] if len(row) > 2 else "Gene Expression" for row in features],
        },
        index=as_ids(row[0] for row in features),
    )
    obs = pd.DataFrame(index=as_ids(row[0] for row in barcodes))
    require_ids(var.index, "feature", str(features_path))
    require_ids(obs.index, "sample", str(barcodes_path))

    with reading(matrix_path):
        try:
            matrix = mmread(matrix_path)
        except (ValueError, OverflowError, EOFError, zlib.error) as error:
            raise InputError(f"{matrix_path} is not a complete Matrix Market file: {error}") from None
    if matrix.shape != (len(var), len(obs)):
        transposed = " It looks transposed." if matrix.shape == (len(obs), len(var)) else ""
        raise InputError(
            f"{matrix_path} is {matrix.shape[0]:,} x {matrix.shape[1]:,}, but {features_path.name} lists "
            f"{len(var):,} features and {barcodes_path.name} {len(obs):,} barcodes.{transposed} The three "
            "files must come from one run, and the lists must have no header."
        )
    return AnnData(matrix.T.tocsr() if hasattr(matrix, "tocsr") else matrix.T, obs=obs, var=var)


def _find(folder: Path, *names: str) -> Path:
    for name in names:
        for path in (folder / f"{name}.gz", folder / name):
            if path.is_file():
                return path
    raise InputError(
        f"{folder} is a folder without {names[0]} or {names[0]}.gz. Give a count table, an .h5ad file, or "
        "Cell Ranger's filtered_feature_bc_matrix folder."
    )


def _fields(path: Path) -> list[list[str]]:
    return [
        [cell.strip() for cell in line.split("\t")] for line in read_text(path).splitlines() if line.strip()
    ]
