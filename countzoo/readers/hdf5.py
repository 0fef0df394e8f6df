"""Opening the HDF5 files of AnnData, MuData and Cell Ranger."""

from pathlib import Path
from typing import Any

from countzoo.errors import reading


def open_hdf5(path: Path) -> Any:
    """For reading. It closes when nothing refers to it any more."""
    import h5py

    with reading(path):
        path.open("rb").close()  # h5py's own message for a missing file is hard to read.
    return h5py.File(path)
