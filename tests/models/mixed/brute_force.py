"""The posterior of `~ group + (1 | slide)` on grids, by SciPy's densities. Everything is in log2."""

from functools import cache

import numpy as np
from scipy import stats

STEP = 0.04
LEVELS = np.arange(-6, 13, STEP)
DISPERSIONS, VARIANCES = np.geomspace(1e-3, 3, 30), np.geomspace(3e-3, 12, 30)


class BruteForce:
    """Priors are SciPy's frozen distributions. That of the mean expression is flat."""

    def __init__(self, counts, samples, effect, dispersion, variance):
        size = 1 / DISPERSIONS[:, None, None]
        by_sample = stats.nbinom.logpmf(counts, size, size / (size + 2 ** LEVELS[:, None]))
        slides = samples["slide"].unique()
        self._own = {name: np.exp(by_sample[..., samples["slide"] == name].sum(axis=-1)) for name in slides}
        self._group = samples.groupby("slide", observed=True)["group"].first()
        # Variances x dispersions x the mean of the slide's group.
        self._slides = {name: own @ _kernel() for name, own in self._own.items()}
        self._spreads = np.outer(
            variance.pdf(VARIANCES) * VARIANCES, dispersion.pdf(DISPERSIONS) * DISPERSIONS
        )[..., None]
        self._effect = effect.pdf(LEVELS - LEVELS[:, None])

    def _of_group(self, group, without=None):
        names = [name for name in self._slides if self._group[name] == group and name != without]
        return np.prod([self._slides[name] for name in names], axis=0)

    def _mean_of_a(self, without=None):
        return self._spreads * self._of_group("a", without) * (self._of_group("b") @ self._effect.T)

    def columns(self):
        a, b = ((self._spreads**0.5 * self._of_group(group)).reshape(-1, len(LEVELS)) for group in "ab")
        joint, offsets = a.T @ b * self._effect, np.arange(1 - len(LEVELS), len(LEVELS))
        effects, mass = STEP * offsets, np.array([joint.trace(offset) for offset in offsets])
        mean = np.average(effects, weights=mass)
        negative = np.interp(0, effects, _below(mass))
        spreads = self._mean_of_a().sum(axis=-1)
        return {
            "log2_fc": mean,
            "se": np.average((effects - mean) ** 2, weights=mass) ** 0.5,
            "lower": quantile(effects, mass, 0.025),
            "upper": quantile(effects, mass, 0.975),
            "lfsr": min(negative, 1 - negative),
            "dispersion": np.exp(quantile(np.log(DISPERSIONS), spreads.sum(axis=0), 0.5)),
            "sd(Intercept|slide)": np.exp(quantile(np.log(VARIANCES), spreads.sum(axis=1), 0.5) / 2),
        }

    def slide_of_a(self, name=None):
        """Dispersions x `LEVELS`: the posterior of a slide's log2 mean, or of a new slide's."""
        return (self._mean_of_a(name) @ _kernel()).sum(axis=0) * self._own.get(name, 1)


def quantile(values, mass, share):
    return np.interp(share, _below(mass), values)


@cache
def _kernel():
    """For each variance, the density of a slide's mean given its group's."""
    return (
        np.exp(-((LEVELS - LEVELS[:, None]) ** 2) / (2 * VARIANCES[:, None, None]))
        / VARIANCES[:, None, None] ** 0.5
    )


def _below(mass):
    return (mass.cumsum() - mass / 2) / mass.sum()
