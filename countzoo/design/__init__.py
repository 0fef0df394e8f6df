"""From a formula and a sample sheet to a design, its contrasts and its offsets."""
