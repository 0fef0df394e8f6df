"""Differential expression on the log scale. `declaration.py` has the model itself."""
