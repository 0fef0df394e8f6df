"""Error rates and power on real counts, with random labels and thinned-in effects."""
