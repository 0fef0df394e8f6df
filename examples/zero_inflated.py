"""A zero-inflated negative binomial with a formula.

Run it as a script, or write name = "zero_inflated" in a config and add --import zero_inflated.py.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Beta, LogNormal, Normal, ZeroInflatedDistribution

import countzoo as cz


def gene(counts: Array, design: Array, log_size: Array, dispersion_trend: Array) -> None:
    scales = jnp.full(design.shape[1], 2.0).at[0].set(10.0)  # The intercept is a log count.
    coef = numpyro.sample("coef", Normal(0, scales).to_event(1))
    dispersion = numpyro.sample("dispersion", LogNormal(jnp.log(dispersion_trend), 1.0))
    dropout = numpyro.sample("dropout", Beta(1, 9))
    reads = cz.NegativeBinomial(log_size + design @ coef, dispersion)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", ZeroInflatedDistribution(reads, gate=dropout), obs=counts)


zero_inflated = cz.models.Custom(declaration=gene, design="~ condition")

if __name__ == "__main__":
    simulation = cz.models.NBGLM.simulate(seed=0, features=300, samples=24)
    data = simulation.data
    data.X = data.X * (np.random.default_rng(0).random(data.shape) > 0.05)  # Lose one count in twenty.
    fit = cz.fit(zero_inflated, data)
    print(fit.results().nsmallest(5, "fdr")[["feature", "log2_fc", "lower", "upper", "fdr"]])
    print(fit.summary("dropout").head())
