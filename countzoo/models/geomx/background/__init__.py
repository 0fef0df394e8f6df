"""The background of a GeoMx experiment, and the test of each target against it."""
