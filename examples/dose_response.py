"""A dose-response curve, whose effect is the change from no dose to the plateau.

Run it as a script, or write name = "dose_response" in a config and add --import dose_response.py.
The sample sheet needs a column of numbers called dose.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from anndata import AnnData
from jax import Array
from numpyro.distributions import LogNormal, Normal

import countzoo as cz


def gene(counts: Array, design: Array, log_size: Array) -> None:
    dose = design[:, 1]
    baseline = numpyro.sample("baseline", Normal(0, 10))
    log_fc = numpyro.sample("log_fc", Normal(0, 2))
    half_dose = numpyro.sample("half_dose", LogNormal(jnp.log(10), 1))  # In the units of your doses.
    dispersion = numpyro.sample("dispersion", LogNormal(-3, 1))
    reads = cz.NegativeBinomial(log_size + baseline + log_fc * dose / (half_dose + dose), dispersion)
    with numpyro.plate("sample", len(counts)):
        numpyro.sample("counts", reads, obs=counts)


dose_response = cz.models.Custom(declaration=gene, design="~ dose", effect="log_fc")

if __name__ == "__main__":
    random = np.random.default_rng(0)
    doses = np.repeat([0, 1, 3, 10, 30, 100], 4)
    true_log2_fc = np.r_[random.normal(0, 2, 30), np.zeros(270)]
    means = random.lognormal(5, 1, 300) * 2 ** np.outer(doses / (10 + doses), true_log2_fc)
    samples = pd.DataFrame({"dose": doses}).rename("sample{}".format)
    fit = cz.fit(dose_response, AnnData(random.negative_binomial(20, 20 / (20 + means)), obs=samples))
    print(fit.results().nsmallest(5, "fdr")[["feature", "log2_fc", "lower", "upper", "fdr"]])
    print(fit.predict(pd.DataFrame({"dose": [0, 5, 50]}), features="0"))
