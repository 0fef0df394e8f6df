"""Differential expression across many conditions by Poisson mash. `declaration.py` has the model itself."""
