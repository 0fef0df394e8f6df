"""Whether a pair's two groups of cells are real, how well they are told apart, and what else is in doubt."""

import numpy as np
import pandas as pd
from jax import Array

from countzoo.errors import listed, warn
from countzoo.models.glm_eiv.declaration import Kind
from countzoo.models.glm_eiv.response import Response
from countzoo.models.glm_eiv.statuses import GENE_OUTLIERS, INVERTED, NO_SEPARATION
from countzoo.numerics.special import log
from countzoo.protocol import OK, Arrays

_CLEAR_Z = 3.0
# In log-likelihood. Two groups fitted to noise gain a few units, with their three further parameters.
_LEAST_GAIN = 10.0
# Without background reads the guide's effect runs off to infinity, where its z-score means nothing.
_BACKGROUND_FREE = 10.0
_LARGEST_DOUBT = 0.25
_AT_THE_BOUND = 1e-4
# In simulations, freeing a dispersion under less strain moved no effect by a fifth of its standard error.
LARGEST_STRAIN = 0.5


def statuses(values: Arrays, errors: Arrays, found: Arrays, converged: np.ndarray, guide: Kind) -> np.ndarray:
    """A pair is "ok" if it has a second group of more than a few cells, which the guide marks out."""
    distinct, inverted = values["pi"] > 2 * errors["pi"], np.zeros_like(converged)
    if not guide.zero_inflated:
        effect, error = values["guide_coef"][:, -1], errors["guide_coef"][:, -1]
        unbounded = (np.abs(effect) > _BACKGROUND_FREE) & guide.likelihood.counts
        distinct &= (np.abs(effect) > _CLEAR_Z * error) | unbounded
        # A search that its bound has stopped was on its way to a perturbed majority.
        inverted = (effect < 0) | (values["pi"] > guide.largest_pi - _AT_THE_BOUND)
    # An unfinished fit has no standard errors to judge by, but its gain does tell.
    alike = (found["guide_gain"] < _LEAST_GAIN) | (converged & ~distinct)
    contradicted = converged & (found["contradiction"] > _CLEAR_Z**2)
    return np.select(
        [alike, converged & inverted, contradicted], [NO_SEPARATION, INVERTED, GENE_OUTLIERS], OK
    )


def contradiction(gene: Response, parameters: Array, by_guide: Array) -> Array:
    """How far the cells that the guide alone takes as perturbed miss their fitted level: a chi-square.

    A few cells with extreme gene counts can pass for perturbed without any guide read, and then decide the
    effect. Each cell's expected count given its guide count does not depend on that choice.
    """
    y, likelihood, dispersion = gene.readings["values"], gene.kind.likelihood, gene.dispersion(parameters)
    low, high = (likelihood.distribution(gene.eta(parameters, state), dispersion).mean for state in (0, 1))
    mean = (1 - by_guide) * low + by_guide * high
    fitted = log(mean) if likelihood.counts else mean
    weights = gene.weights * by_guide
    freed = fitted + likelihood.shift(y, fitted, weights)
    gain = weights @ (likelihood.misfit(y, fitted, dispersion) - likelihood.misfit(y, freed, dispersion))
    # Cells of doubtful state vary by more than the likelihood says.
    within = likelihood.distribution(fitted, dispersion).variance
    between = by_guide * (1 - by_guide) * (high - low) ** 2
    return 2 * gain * (weights @ within) / (weights**2 @ (within + between))


def dispersion_strain(gene: Response, parameters: Array, membership: Array, plain: dict[str, Array]) -> Array:
    """How much a dispersion that was estimated without the groups may have moved the effect.

    It is the score test's z for a smaller dispersion, times the share of the indicators' variance that the
    data leave: only through cells of doubtful state does a dispersion bias the effect.
    """
    y, dispersion, pi = gene.readings["values"], gene.readings["dispersion"], membership.mean()
    low, high = (
        gene.kind.likelihood.by_log_dispersion(y, gene.eta(parameters, state), dispersion)[0]
        for state in (0, 1)
    )
    # At the plain GLM's maximum, the remainder's slope is the opposite of its misfits'.
    score = (1 - membership) @ low + membership @ high - plain["dispersion_slope"]
    return score * plain["dispersion_se"] * (membership * (1 - membership)).mean() / (pi * (1 - pi))


def warn_of_doubts(rows: pd.DataFrame, cells: int) -> None:
    """`rows` are the tested pairs' results. Those without estimates raise no doubt."""

    def among(marked: np.ndarray) -> str:
        names = rows["feature"][marked] + ":" + rows["contrast"][marked]
        return f"{marked.sum():,} of {len(rows):,} pairs ({listed(names, 3)})"

    pi, pi_se = rows[["pi", "pi_se"]].to_numpy().T
    # The binomial variance would be there even if every cell's group were known.
    if (doubtful := pi_se**2 - pi * (1 - pi) / cells > (_LARGEST_DOUBT * pi) ** 2).any():
        warn(
            f"The two groups of cells are poorly identified in {among(doubtful)}: their overlap leaves pi "
            f"uncertain by more than {_LARGEST_DOUBT:.0%}; see pi_se. Take these effects and intervals as "
            "rough."
        )
    if (inflated := rows["inflated_dispersion"].to_numpy()).any():
        warn(
            f"In {among(inflated)} the effect has inflated the gene's dispersion, which can bias it by more "
            "than its standard error; see the column inflated_dispersion. Fit them with "
            'gene_dispersion = "per_pair".'
        )
