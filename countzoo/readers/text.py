"""From a file's bytes to its text: unpacked, and decoded."""

import gzip
import io
import json
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path

from countzoo.errors import InputError, reading, warn
from countzoo.readers import limits

GZIP_MARK = b"\x1f\x8b"
_BLOCK = 2**24
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it or, if it is a workbook, name it .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx, without a password",
    b"BZh91AY": "packed by bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "packed by xz. Unpack it, or use gzip",
    b"\x89HDF": "an HDF5 file. As counts, its name must end in .h5ad, .h5mu or .h5",
    b"X\n\0\0": "an R object. In R, save the table with write.csv()",
    b"RDX": "an R workspace. In R, save the table with write.csv()",
}
_SAVE_AS = "Save it as UTF-8 (in Excel, 'CSV UTF-8')."


def read_text(path: Path) -> str:
    """With one encoding for each accent, of the two that Unicode has."""
    return unicodedata.normalize("NFC", decoded_text(path))


def decoded_text(path: Path) -> str:
    """The text of a file that may be gzipped."""
    with reading(path), path.open("rb") as stream:
        size = path.stat().st_size
        raw = _at_most(stream, lambda: limits.MAX_TEXT_BYTES) if size <= limits.MAX_TEXT_BYTES else None
    if raw is None:
        raise InputError(
            f"{path} is larger than {limits.MAX_TEXT_BYTES:,} bytes, the limit for text. Use an .h5ad file."
        )
    if raw.startswith(GZIP_MARK):
        raw = _unpacked(raw, path)
    return _decoded(raw, path)


def _at_most(stream: io.BufferedIOBase, most: Callable[[], int]) -> bytes | None:
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        if (size := size + len(block)) > most():
            return None
        blocks.append(block)
    return b"".join(blocks)


def _unpacked(packed: bytes, path: Path) -> bytes:
    source = io.BytesIO(packed)

    def most() -> int:  # For the part read so far, so that a refusal need not wait for gigabytes.
        return min(limits.MAX_TEXT_BYTES, limits.most_unpacked(source.tell()))

    try:
        raw = _at_most(gzip.GzipFile(fileobj=source), most)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"Cannot unpack {path}: it is damaged or incomplete. Copy it again.") from None
    if raw is None:
        raise InputError(
            f"{path} expands from {source.tell():,} bytes to more than {most():,}, which is the limit. "
            "Check that it is the right file; if so, unpack it first, or use an .h5ad file."
        )
    return raw


def _decoded(raw: bytes, path: Path) -> str:
    encoding = json.detect_encoding(raw)  # It knows UTF-16 and UTF-32, with or without a byte-order mark.
    try:
        text: str | None = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _western(raw, path) if encoding.startswith("utf-8") and b"\0" not in raw else None
    if text is None or "\0" in text:
        known = (what for mark, what in _OTHER_FORMATS.items() if raw.startswith(mark))
        raise InputError(f"{path} is not text: it is {next(known, 'damaged, or a binary file')}.")
    return text


def _western(raw: bytes, path: Path) -> str:
    """No file names its code page. All agree on digits and delimiters, so a wrong one spoils only letters."""

    def line(position: int) -> int:
        return raw.count(b"\n", 0, position) + 1

    # Other alphabets come in runs; and beside real UTF-8, one label could be read in two spellings.
    odd = re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5\xce][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", raw)
    if odd:
        raise InputError(
            f"{path} is neither UTF-8 nor Western European Windows text throughout (see line "
            f"{line(odd.start())}). {_SAVE_AS}"
        )
    text = raw.decode("cp1252")
    at = next(re.finditer(rb"[\x80-\xff]", raw)).start()
    word = (
        re.split(r"[\s,;\"]", text[max(at - 20, 0) : at])[-1] + re.split(r"[\s,;\"]", text[at : at + 20])[0]
    )
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252, which gives {word!r} in line {line(at)}. "
        f"Is that misspelt? {_SAVE_AS}"
    )
    return text
