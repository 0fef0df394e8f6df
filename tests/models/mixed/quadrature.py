"""Maximum likelihood with a random intercept, by SciPy's density and a fine grid. Effects are in log2."""

import numpy as np
from scipy import optimize, special, stats

GRID = np.linspace(-7, 7, 141)


def log_likelihood(counts, size, fixed, level, sd, dispersion, background=0.0):
    mean = size * 2 ** (fixed + sd * GRID[:, None]) + background
    by_sample = stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean))
    by_level = by_sample @ np.eye(level.max() + 1)[level] + stats.norm.logpdf(GRID)[:, None]
    return (special.logsumexp(by_level, axis=0) + np.log(GRID[1] - GRID[0])).sum()


def maximum(counts, design, level, log_prior=lambda sd: 0.0):
    """The coefficients, their standard errors, the sd and the dispersion, at size factors of 1."""

    def loss(point):
        sd, cv = np.abs(point[-2:])
        return -log_likelihood(counts, 1.0, design @ point[:-2], level, sd, cv**2 + 1e-7) - log_prior(sd)

    start = np.r_[np.linalg.lstsq(design, np.log2(counts + 0.5))[0], 0.5, 0.3]
    best = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-4}).x
    steps = 2e-3 * np.eye(len(best))
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / (4 * 2e-3**2))))
    return best[:-2], errors[:-2], abs(best[-2]), best[-1] ** 2


def table(data, log_prior=lambda sd: 0.0):
    """For each gene of a `study`: the fold change between groups, its standard error and the slides' sd."""
    design = np.column_stack([np.ones(data.n_obs), data.obs["group"] == "b", data.obs["region"] == "y"])
    level = np.unique(data.obs["slide"], return_inverse=True)[1]
    fits = [maximum(counts, design, level, log_prior) for counts in data.X.T]
    return np.array([[coef[1], errors[1], sd] for coef, errors, sd, _ in fits]).T
