"""From files and AnnData to checked counts, designs, contrasts and size factors. Nothing here imports JAX."""
