"""A Matrix Market file, whose header is checked before any memory is taken on its word."""

import gzip
import io
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from countzoo.errors import InputError, reading
from countzoo.readers import limits
from countzoo.readers.text import GZIP_MARK

_LONGEST_LINE = 2**16
_MOST_COMMENTS = 1000


class _Reheaded(io.RawIOBase):
    """The rest of a stream after a header of ours, up to a limit."""

    def __init__(self, header: bytes, rest: io.BufferedIOBase, most: int) -> None:
        self._header, self._rest, self._left = io.BytesIO(header), rest, most
        self._ended = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._header.readinto(buffer) or self._rest.readinto(buffer)
        self._left -= size
        if self._left < 0:
            raise ValueError("it expands beyond the limit for a file of its size")
        if size:
            # SciPy would read 1,5 as 1.
            if b"," in bytes(buffer[:size]):
                raise ValueError("it has a comma in its numbers")
            self._ended = buffer[size - 1] == ord("\n")
        elif not self._ended:
            buffer[0], self._ended, size = ord("\n"), True, 1
        return size


def read_matrix_market(path: Path, check_shape: Callable[[int, int], None]) -> sparse.csc_matrix:
    from scipy.io import mmread  # Slow to import, and only needed here.

    with reading(path), path.open("rb") as file:
        packed = file.peek(2).startswith(GZIP_MARK)
        stream: io.BufferedIOBase = gzip.GzipFile(fileobj=file) if packed else file
        most = limits.most_unpacked(path.stat().st_size) if packed else path.stat().st_size
        try:
            layout, field, symmetry, sizes = _header(stream)
            entries = sizes[2] if layout == "coordinate" else sizes[0] * sizes[1]
            if entries > min(limits.MAX_MATRIX_ENTRIES, sizes[0] * sizes[1], most // 2):
                raise ValueError(
                    f"its header claims {entries:,} entries, more than its shape or its size can hold, or "
                    f"than the limit of {limits.MAX_MATRIX_ENTRIES:,}"
                )
            check_shape(sizes[0], sizes[1])
            # As "integer", SciPy would read R's 1e+05 as 1, and 2.5 as 2.
            header = f"%%MatrixMarket matrix {layout} real {symmetry}\n{' '.join(map(str, sizes))}\n"
            source = _Reheaded(header.encode(), stream, most + len(header))
            listing = sparse.coo_matrix(mmread(io.BufferedReader(source, 2**20), spmatrix=False))
        except InputError:
            raise
        except (ValueError, OverflowError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is not a complete Matrix Market file of counts: {error}") from None
    matrix = listing.tocsc()
    if matrix.nnz < listing.nnz:
        raise InputError(f"{path} lists {listing.nnz - matrix.nnz:,} entries twice. Write it again.")
    with np.errstate(invalid="ignore"):
        whole = matrix.data.astype(np.int64)
    if field == "integer" and (whole == matrix.data).all():
        matrix.data = whole
    return matrix


def _header(stream: io.BufferedIOBase) -> tuple[str, str, str, list[int]]:
    banner = stream.readline(_LONGEST_LINE).decode("utf-8-sig", "replace").lower().split()
    if len(banner) != 5 or banner[:2] != ["%%matrixmarket", "matrix"]:
        raise ValueError("its first line is not '%%MatrixMarket matrix ...'")
    layout, field, symmetry = banner[2:]
    if field not in ("integer", "unsigned-integer", "real", "double"):
        raise ValueError(f"its entries are of the type {field!r}, and not numbers of reads")
    lines = (stream.readline(_LONGEST_LINE).strip() for _ in range(_MOST_COMMENTS))
    sizes = next((line for line in lines if line and not line.startswith(b"%")), b"").split()
    if len(sizes) != (3 if layout == "coordinate" else 2):
        raise ValueError("it does not state its size")
    return layout, field, symmetry, [int(float(size)) for size in sizes]
