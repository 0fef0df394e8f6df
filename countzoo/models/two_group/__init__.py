"""Bayesian tests between two groups, and the gene-level likelihood that they share."""
