"""Normalised log2 expression above a background. `declaration.py` has the model itself."""
