"""Fold changes under a Dirichlet process."""
