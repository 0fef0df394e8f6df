"""Simulation-based calibration of the exact samplers."""
