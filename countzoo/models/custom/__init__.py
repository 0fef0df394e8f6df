"""A user's own NumPyro function, fitted to each feature."""
