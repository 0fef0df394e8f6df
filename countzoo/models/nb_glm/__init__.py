"""Differential expression by a negative binomial GLM. `declaration.py` has the model itself."""
