"""What comes out: the fit, its table and error rates, its stored form and its report."""
