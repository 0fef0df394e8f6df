"""The score test, for whole screens. `statistic.py` has the idea."""
