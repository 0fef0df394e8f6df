"""A fit as plain data: its table, tests and error rates, ArviZ, exports, storage and shared plots."""
