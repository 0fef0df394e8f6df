"""Negative binomial mixed models, with and without a background."""
