"""Mathematics alone: densities, the optimiser, linear algebra and special functions."""
