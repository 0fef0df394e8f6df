"""How large an input may be. Each limit lies well above real use, and is checked before memory is taken."""

MAX_TEXT_BYTES = 4 * 10**9
"""Of a text file or a workbook, unpacked."""
MAX_EXPANSION = 400
"""Unpacked bytes for each packed one. Even tables that are mostly zeros stay far below it."""
EXPANSION_FREE_BYTES = 50 * 10**6
"""Up to this size, a file may expand by any factor."""
MAX_WORKBOOK_CELLS = 50 * 10**6
MAX_PARQUET_CELLS = 500 * 10**6
MAX_MATRIX_ENTRIES = 10 * 10**9


def most_unpacked(packed_bytes: int) -> int:
    return max(EXPANSION_FREE_BYTES, MAX_EXPANSION * packed_bytes)
