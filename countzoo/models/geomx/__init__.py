"""The GeoMx models, and the cleaning and background stage with which each of them begins."""
