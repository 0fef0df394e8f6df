"""nb_glm's posterior as one joint model, by NumPyro's own NUTS and distributions.

Arguments: a config, and the table to write. It gets countzoo's priors, starting point and chain length. One
chain is run, since effective draws per second do not depend on how many there are.
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import Categorical, LogNormal, MixtureSameFamily, NegativeBinomial2, Normal
from numpyro.infer import MCMC, NUTS, init_to_value

from countzoo.cli.config import read_config
from countzoo.inference.mixing import mixing

config = read_config(Path(sys.argv[1]), None, [])
state = config.model.prepare(config.data.load(needs_counts=True), bayesian=True)
genes, prior = state.genes, state.effect_prior
assert (prior.blocks.sum(axis=1) == 1).all(), "each term must have one coefficient"
block = prior.blocks.argmax(axis=0)


def joint() -> None:
    effects = MixtureSameFamily(
        Categorical(prior.weights[block]), Normal(prior.centres.T, prior.scales[block])
    )
    with numpyro.plate("gene", len(genes.counts)):
        dispersion = numpyro.sample(
            "dispersion", LogNormal(np.log(state.dispersion_median), state.dispersion_sd)
        )
        coef = numpyro.sample("coef", effects.to_event(1))
        mean = jnp.exp(genes.log_size + coef @ genes.design.T)
        numpyro.sample(
            "counts", NegativeBinomial2(mean, 1 / dispersion[:, None]).to_event(1), obs=genes.counts
        )


numpyro.enable_x64()
start = init_to_value(values={"coef": state.coef.clip(-10, 10), "dispersion": state.dispersions.shrunk})
lengths = {"num_warmup": config.backend.num_warmup, "num_samples": config.backend.num_samples}
sampler = MCMC(NUTS(joint, init_strategy=start), **lengths, progress_bar=False)
wall, cpu = time.perf_counter(), time.process_time()
sampler.run(jax.random.key(0))
draws = jax.device_get(sampler.get_samples())
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

positions = np.concatenate([draws["coef"], np.log(draws["dispersion"])[..., None]], axis=-1)
ess = mixing(positions.transpose(1, 0, 2)[:, None])[1]
((contrast,),) = config.model._contrasts(state.design, 0).values()
table = {"log2_fc": draws["coef"].mean(axis=0) @ contrast / np.log(2), "ess_bulk": ess}
pd.DataFrame(table, state.features[state.tested]).to_csv(sys.argv[2])
print(wall, cpu, np.median(ess))
