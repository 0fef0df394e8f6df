"""Arithmetic that models and backends share: one chunk runner, one optimiser, one NB density."""
