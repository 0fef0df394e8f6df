"""Single-cell CRISPR screens by an errors-in-variables GLM. `declaration.py` has the model itself."""
