"""What stored fits and saved progress, both zip archives of arrays and JSON, raise when they are damaged."""

import zipfile
import zlib

SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)
