"""Effects that rest on one or two cells.

A cell with an extreme gene count can carry an effect alone, and can even pass for perturbed without a guide
read. An effect rests on the two cells that favour it most if the rest favour no effect over the fitted one,
which is to say that they show less than half of it; or if those two give more of the evidence than the rest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from countzoo.models.glm_eiv.indicators import Indicators
from countzoo.models.glm_eiv.response import Response
from countzoo.protocol import Arrays
from countzoo.results.error_rates import benjamini_hochberg

NEAR_CALL = 0.2
"""The largest FDR at which anyone makes calls."""
_ORDINARY_GAIN = 5.0
"""In log-likelihood. Of a weak effect, the best two cells often give this much by chance."""


def without_strongest(gene: Response, parameters: Array, cells: Indicators) -> dict[str, Array]:
    """The log-likelihood that the effect gains in two cells and in the rest; and for the rest, the chi-square
    of a score test in which the guide alone says who is perturbed."""
    y, likelihood, dispersion = gene.readings["values"], gene.kind.likelihood, gene.dispersion(parameters)
    (by_guide, _), weights = cells.judged_by(1), gene.weights
    low, high = (gene.eta(parameters, state) for state in (0, 1))

    def misfit(eta: Array) -> Array:
        return weights * likelihood.misfit(y, eta, dispersion)

    mixed = jnp.logaddexp(jnp.log1p(-by_guide) - misfit(low), jnp.log(by_guide) - misfit(high))
    gains, kept = mixed + misfit(_levelled(gene, low, weights, dispersion)), jnp.ones_like(y, bool)
    for _ in range(2):
        kept = kept.at[jnp.where(kept, gains, -jnp.inf).argmax()].set(False)

    weights_left = kept * weights
    null = _levelled(gene, low, weights_left, dispersion)
    slope, _ = likelihood.by_eta(y, null, dispersion)
    _, information = likelihood.by_eta(likelihood.distribution(null, dispersion).mean, null, dispersion)
    centred = by_guide - jnp.average(by_guide, weights=weights_left * information)
    return {
        "gain_of_two": jnp.where(kept, 0, gains).sum(),
        "gain_of_rest": jnp.where(kept, gains, 0).sum(),
        "score_of_rest": (weights_left @ (centred * slope)) ** 2
        / (weights_left @ (centred**2 * information)),
    }


def _levelled(gene: Response, eta: Array, weights: Array, dispersion: Array) -> Array:
    """With the intercept that fits these cells best: a start, and a Newton step."""
    y, likelihood = gene.readings["values"], gene.kind.likelihood
    eta = eta + likelihood.shift(y, eta, weights)
    slope, curvature = likelihood.by_eta(y, eta, dispersion)
    return eta - jnp.clip(weights @ slope / (weights @ curvature), -1, 1)


def with_few_cells_discounted(estimates: Arrays, found: Arrays, usable: np.ndarray) -> Arrays:
    """With `rests_on_few`. A pair that is so marked is judged by the test without its two cells."""
    name, sides = ("p_value", 1) if "p_value" in estimates else ("tail", 2)
    p_value = np.where(usable, np.minimum(sides * estimates[name], 1), np.nan)
    two, rest = found["gain_of_two"], found["gain_of_rest"]
    is_carried = (rest <= 0) | (two > np.maximum(rest, _ORDINARY_GAIN))
    marked = is_carried & (benjamini_hochberg(p_value) <= NEAR_CALL)
    of_rest = chdtrc(1, np.nan_to_num(found["score_of_rest"])) / sides
    return estimates | {
        name: np.where(marked, np.maximum(estimates[name], of_rest), estimates[name]),
        "rests_on_few": marked,
    }
