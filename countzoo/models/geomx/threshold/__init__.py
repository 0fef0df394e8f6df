"""Signal size factors and the threshold. `declaration.py` has the model itself."""
