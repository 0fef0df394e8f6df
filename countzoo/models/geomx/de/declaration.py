"""One target of the negative binomial threshold model of differential expression.

    counts_j ~ NB(level * (alpha_j 2^(x_j' coef) + alpha0_j background), dispersion)
    coef ~ Normal(0, precision^-1),   background ~ Normal(1, background_sd)

`level` is the target's expected total without signal; alpha and alpha0 are the signal and background size
factors. So x' coef = 0 is a signal as strong as the background, however the size factors are scaled.
With the probability `wide_share`, the prior on the contrasts is wider. A `dispersion` that is given is held.
The option `priors` can replace the prior of the tested contrasts, and that of the dispersion.
"""

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Normal

from countzoo.models.geomx.de.chosen_prior import EffectPrior
from countzoo.models.geomx.priors import CentredNormal, HeavyTailed, log_dispersion_prior
from countzoo.models.priors.prior import Prior
from countzoo.numerics.negative_binomial import NegativeBinomial
from countzoo.numerics.special import log


def target(
    counts: Array | None,
    level: Array,
    design: Array,
    signal_size: Array,
    background_size: Array,
    precision: Array,
    background_sd: Array,
    vagueness: Array,
    wide_share: Array | None = None,
    dispersion: Array | None = None,
    effect_prior: EffectPrior | None = None,
    dispersion_prior: Prior | None = None,
    learnt_log_dispersion: Array | None = None,
) -> None:
    """`learnt_log_dispersion` is the mean and the sd of a normal prior."""
    prior = CentredNormal(precision) if wide_share is None else HeavyTailed(precision, wide_share)
    coef = numpyro.sample("coef", effect_prior.distribution(precision) if effect_prior else prior)
    background = numpyro.sample("background", Normal(1, background_sd))
    if dispersion_prior:
        dispersion = jnp.asarray(numpyro.sample("dispersion", dispersion_prior.distribution()))
    if dispersion is None:
        normal = (
            log_dispersion_prior(vagueness)
            if learnt_log_dispersion is None
            else Normal(*learnt_log_dispersion)
        )
        dispersion = jnp.exp(numpyro.sample("log_dispersion", normal))
    else:
        numpyro.deterministic("log_dispersion", jnp.log(dispersion))
    mean = level * (signal_size * jnp.exp2(design @ coef) + background_size * background)
    with numpyro.plate("roi", len(design)):
        numpyro.sample("counts", NegativeBinomial(log(mean), dispersion), obs=counts)
