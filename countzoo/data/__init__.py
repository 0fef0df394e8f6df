"""Checked counts and ids, size factors and pseudobulk. Nothing here reads a file or imports JAX."""
