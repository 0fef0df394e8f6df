"""The two-group likelihood on dense grids, from SciPy's densities alone."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special, stats

CONTRAST = ["group", "b", "a"]


def experiment(counts, sizes=None):
    """From genes x samples, the first half of which are group a."""
    counts = np.asarray(counts)
    samples = counts.shape[1]
    sheet = pd.DataFrame(
        {
            "group": np.where(np.arange(samples) < samples // 2, "a", "b"),
            "size": 1.0 if sizes is None else sizes,
        },
        [f"s{number}" for number in range(samples)],
    )
    return AnnData(
        counts.T, obs=sheet, var=pd.DataFrame(index=[f"g{number}" for number in range(len(counts))])
    )


def log_gamma(log_value, shape, rate):
    return stats.loggamma.logpdf(log_value + np.log(rate), shape)


def log_marginal(counts, log_size, side, changes, alpha_shape, alpha_rate, log_level_prior):
    """For each change. `log_level_prior(log level, change, log alpha)` may add leading axes."""
    log_alpha = np.arange(-6, 9, 0.25)[:, None]
    found = []
    for change in changes:
        centre = np.log(np.mean((counts + 0.1) / np.exp(log_size + side * change)))
        place = np.linspace(-5.5, 5.5, 161)
        log_level, width = centre + 0.1 * np.sinh(place), 0.1 * np.cosh(place) * (place[1] - place[0])
        mean, alpha = np.exp(log_level + (log_size + side * change)[:, None, None]), np.exp(log_alpha)
        terms = stats.nbinom.logpmf(counts[:, None, None], alpha, alpha / (alpha + mean)).sum(axis=0)
        terms += log_gamma(log_alpha, alpha_shape, alpha_rate) + np.log(0.25 * width)
        found.append(special.logsumexp(terms + log_level_prior(log_level, change, log_alpha), axis=(-2, -1)))
    return np.array(found)
