"""Whether a fit can be trusted: diagnosis, predictive checks, comparison and calibration."""
