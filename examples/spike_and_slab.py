"""A spike and slab: some genes change and the rest do not. Their share is learnt from all genes.

Run it as a script, or write name = "spike_and_slab" in a config and add --import spike_and_slab.py.
"""

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Bernoulli, Beta, HalfNormal, LogNormal, Normal

import countzoo as cz


def gene(
    counts: Array, design: Array, log_size: Array, dispersion_trend: Array, share: Array, tau: Array
) -> None:
    # The design's last column is the change that is tested, so its last term must have two levels.
    others = numpyro.sample("others", Normal(0, 10).expand([design.shape[1] - 1]).to_event(1))
    changed, slab = numpyro.sample("changed", Bernoulli(share)), numpyro.sample("slab", Normal(0, tau))
    log_fc = numpyro.deterministic("log_fc", changed * slab)
    log_mean = log_size + design[:, :-1] @ others + log_fc * design[:, -1]
    dispersion = numpyro.sample("dispersion", LogNormal(jnp.log(dispersion_trend), 1.0))
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", cz.NegativeBinomial(log_mean, dispersion), obs=counts)


spike_and_slab = cz.models.Custom(
    declaration=gene,
    design="~ batch + condition",
    effect="log_fc",
    hyperpriors={"share": Beta(1, 1), "tau": HalfNormal(1)},
)

if __name__ == "__main__":
    simulation = cz.models.NBGLM.simulate(seed=0, features=1000, samples=12)
    fit = cz.fit(spike_and_slab, simulation.data)
    print(fit.estimates()["hyperparameters"])
    print(fit.results().nsmallest(5, "fdr")[["feature", "log2_fc", "prob_null", "fdr"]])
