"""Cell Ranger's sparse matrix with its features and barcodes, as a folder or an .h5 file."""

import re
from pathlib import Path

import h5py
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.ids import as_ids, require_ids
from countzoo.errors import InputError, listed
from countzoo.readers import limits
from countzoo.readers.hdf5 import open_hdf5
from countzoo.readers.matrix_market import read_matrix_market
from countzoo.readers.text import read_text

_GENES = "Gene Expression"  # Before version 3 there was no other type of feature.
# Where a run's `outs` has its matrices more than one folder down: before version 3, and from `multi`.
_DEEPER = ("*_bc_matrices/*", "multi/count/*_bc_matrix", "per_sample_outs/*/count/*_bc_matrix")


def matrix_folder(folder: Path) -> Path | None:
    """The folder itself if it has a matrix, or the one below it that has."""
    if _named(folder, "matrix.mtx"):
        return folder
    below = {path for pattern in ("[!.]*", *_DEEPER) for path in folder.glob(pattern)}
    inner = [path for path in sorted(below) if _named(path, "matrix.mtx")]
    if len(inner) > 1:
        raise InputError(f"{folder} has several matrices. Give one of {listed(inner)}.")
    return inner[0] if inner else None


def read_cell_ranger(folder: Path) -> AnnData:
    """Cells x features, sparse. `var` has `name` and `feature_type`."""
    matrix_path = _find(folder, "matrix.mtx")
    features_path = _find(folder, "features.tsv", "genes.tsv")
    barcodes_path = _find(folder, "barcodes.tsv")
    features, barcodes = _fields(features_path), _fields(barcodes_path)
    var = pd.DataFrame(
        {
            "name": [row[1] if len(row) > 1 else row[0] for row in features],
            "feature_type": [row[2] if len(row) > 2 else _GENES for row in features],
        },
        index=as_ids(row[0] for row in features),
    )
    obs = pd.DataFrame(index=as_ids(row[0] for row in barcodes))
    require_ids(var.index, "feature", str(features_path))
    require_ids(obs.index, "sample", str(barcodes_path))

    def check_shape(rows: int, columns: int) -> None:
        if (rows, columns) != (len(var), len(obs)):
            transposed = " It looks transposed." if (columns, rows) == (len(var), len(obs)) else ""
            raise InputError(
                f"{matrix_path} is {rows:,} x {columns:,}, but {features_path.name} lists "
                f"{len(var):,} features and {barcodes_path.name} {len(obs):,} barcodes.{transposed} The "
                "three files must come from one run, and the lists must have no header."
            )

    return AnnData(read_matrix_market(matrix_path, check_shape).T, obs=obs, var=var)


def read_cell_ranger_h5(path: Path) -> AnnData:
    """As `read_cell_ranger`. Before version 3 each genome has a group, and their genes are joined."""
    try:
        with open_hdf5(path) as file:
            groups = [file["matrix"]] if "matrix" in file else list(file.values())
            if not groups or not all(isinstance(group, h5py.Group) and "indptr" in group for group in groups):
                raise ValueError("it has no feature-barcode matrix (an AnnData's name must end in .h5ad)")
            matrices, features, barcodes = zip(*map(_read_group, groups), strict=True)
        if not all(barcodes[0].equals(other) for other in barcodes):
            raise ValueError("its genomes have different barcodes; give the folder of one genome instead")
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a readable Cell Ranger file: {error}") from None
    var = pd.concat(features)
    require_ids(var.index, "feature", str(path))
    require_ids(barcodes[0], "sample", str(path))
    matrix = sparse.hstack(matrices, "csr") if len(matrices) > 1 else matrices[0]
    return AnnData(matrix, obs=pd.DataFrame(index=barcodes[0]), var=var)


def _read_group(group: h5py.Group) -> tuple[sparse.csr_matrix, pd.DataFrame, pd.Index]:
    most = min(limits.MAX_MATRIX_ENTRIES, limits.most_unpacked(group.file.id.get_filesize()))

    def dataset(key: str) -> h5py.Dataset:
        if group[key].size > most:
            raise ValueError(f"{key!r} claims {group[key].size:,} entries, and its size allows {most:,}")
        return group[key]

    def text(key: str) -> pd.Index:
        return as_ids(dataset(key).asstr("utf-8")[:])

    if "features" in group:
        ids, names, types = text("features/id"), text("features/name"), text("features/feature_type")
    else:
        ids, names, types = text("genes"), text("gene_names"), _GENES
    barcodes = text("barcodes")
    if (shape := tuple(dataset("shape")[:].tolist())) != (len(ids), len(barcodes)):
        raise ValueError(f"its shape is {shape}, for {len(ids):,} features and {len(barcodes):,} barcodes")
    parts = tuple(dataset(key)[:] for key in ("data", "indices", "indptr"))
    matrix = sparse.csr_matrix(parts, shape=shape[::-1])
    matrix.check_format()
    return matrix, pd.DataFrame({"name": names, "feature_type": types}).set_axis(ids), barcodes


def _named(folder: Path, name: str) -> list[Path]:
    """GEO puts the sample's name in front."""
    pattern = rf"([^.].*[._-])?{re.escape(name)}(\.gz)?"
    return [path for path in sorted(folder.glob(f"*{name}*")) if re.fullmatch(pattern, path.name)]


def _find(folder: Path, *names: str) -> Path:
    found = [path for name in names for path in _named(folder, name)]
    if not found:
        raise InputError(f"{folder} has a matrix, but no {names[0]} or {names[0]}.gz. Put it there.")
    if len({re.sub(rf"({'|'.join(names)})(\.gz)?$", "", path.name) for path in found}) > 1:
        raise InputError(
            f"{folder} has {listed(path.name for path in found)}. Keep one sample's three files there."
        )
    return found[0]


def _fields(path: Path) -> list[list[str]]:
    """Without the quotes that R's `write.table` adds."""
    lines = filter(str.strip, read_text(path).splitlines())
    return [[cell.strip().strip('"') for cell in line.split("\t")] for line in lines]
