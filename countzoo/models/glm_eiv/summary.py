"""Each pair's columns of the results table, and its status."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc, ndtr

from countzoo.models.glm_eiv.thresholding import attenuation, thresholded_effect
from countzoo.models.glm_eiv.updates import Pair
from countzoo.numerics.chunks import Tree, map_units
from countzoo.protocol import INVERTED, NO_SEPARATION, OK, ZERO_GROUP, Arrays, Posterior, Problem
from countzoo.results.table import LOG2, normal_effect, sampled_effect

_FEWEST_READS = 1e-3
_CLEAR_Z = 3.0
_LEAST_GAIN = 5.0
# Without background reads the guide's effect runs off to infinity, where its z-score means nothing.
_BACKGROUND_FREE = 10.0


def point_estimates(posterior: Posterior) -> tuple[Arrays, Arrays]:
    """Every site's mode or posterior mean, and a root of its covariance."""
    if posterior.mode:
        return posterior.mode.values, posterior.mode.roots
    draws = {name: d.reshape(len(d), -1, *d.shape[3:]).astype(float) for name, d in posterior.draws.items()}
    means = {name: d.mean(axis=1) for name, d in draws.items()}
    centred = {name: (d - means[name][:, None]) / np.sqrt(d.shape[1] - 1) for name, d in draws.items()}
    return means, {name: np.moveaxis(d, 1, -1) for name, d in centred.items()}


def at_estimates(problem: Problem, posterior: Posterior) -> Tree:
    """The units of a kernel that works at each pair's estimates."""
    values, _ = point_estimates(posterior)
    return {
        "data": problem.units,
        "position": np.column_stack([values[site] for site in sorted(problem.start)]),
    }


def memberships(unit: Tree, shared: Tree) -> Tree:
    return Pair(**unit["data"], **shared).conditional(unit["position"]).membership


def summarise_pairs(
    problem: Problem, posterior: Posterior, plain_coef: Arrays, cutoff: float, *, gaussian: tuple[bool, bool]
) -> tuple[Arrays, Arrays]:
    """The estimates and the descriptions that `results_table` takes. `gaussian` is for gene and guide."""

    def add_attenuation(block: Tree) -> Arrays:
        columns, guides, membership = block
        rows = [attenuation(*each, cutoff) for each in zip(guides, membership, strict=True)]
        return columns | dict(
            zip(("attenuation", "best_cutoff", "best_attenuation"), np.array(rows).T, strict=True)
        )

    units = at_estimates(problem, posterior) | {"plain_coef": plain_coef}
    found = map_units(
        _examine, units, (problem.shared, np.float64(cutoff)), reduce=add_attenuation, label="Summarising"
    )
    values, roots = point_estimates(posterior)
    errors = {site: np.linalg.norm(root, axis=-1) for site, root in roots.items()}
    status = _separation(values, errors, problem.shared["forms"]["guide"].zero_inflated, gaussian[1])
    # An unfinished fit has no standard errors to judge by, but its guide's gain over one group does tell.
    status = np.where(
        posterior.converged, status, np.where(found["guide_gain"] < _LEAST_GAIN, NO_SEPARATION, OK)
    )

    if posterior.mode:
        silenced = (found["perturbed_reads"] < _FEWEST_READS) & (not gaussian[0])
        estimates = _classical(values["gene_coef"][:, -1], errors["gene_coef"][:, -1], silenced, found)
        status = np.where(silenced & (status == OK), ZERO_GROUP, status)
    else:
        estimates = _bayesian(posterior.draws["gene_coef"][..., -1].reshape(len(status), -1).astype(float))
    estimates |= {"status": status, "pi": values["pi"]}
    for name in ("threshold_log2_fc", "threshold_se", "attenuation", "best_cutoff", "best_attenuation"):
        estimates[name] = found[name]
    return estimates, {"log_likelihood": found["log_likelihood"]}


def _examine(unit: Tree, shared: Tree) -> Tree:
    pair, position = Pair(**unit["data"], **shared[0]), unit["position"]
    cells, gene = pair.conditional(position), pair.split(position)[0]
    effect, error = thresholded_effect(pair, gene, shared[1])
    without_effect = position.at[: pair.gene.coefficients].set(jnp.append(unit["plain_coef"]["gene"], 0))
    columns = {
        "log_likelihood": cells.log_evidence() - pair.gene.constant() - pair.guide.constant(),
        "likelihood_ratio": 2 * (cells.log_evidence() - pair.conditional(without_effect).log_evidence()),
        "guide_gain": _guide_gain(pair, position, unit["plain_coef"]["guide"]),
        "perturbed_reads": cells.membership @ pair.gene.readings["values"],
        "expected_reads": cells.membership @ jnp.exp(pair.gene.eta(gene)),
        "threshold_log2_fc": effect / LOG2,
        "threshold_se": error / LOG2,
    }
    return columns, pair.guide.readings["values"], cells.membership


def _guide_gain(pair: Pair, position: Array, plain_coef: Array) -> Array:
    """The log-likelihood of the guide alone as two groups, less that as one."""
    guide, pi = pair.guide, pair.largest_pi * jax.nn.sigmoid(position[-1])
    low, high = guide.terms(pair.split(position)[1])
    plain = jnp.append(plain_coef, jnp.log(guide.readings["dispersion"]))
    (one,) = replace(guide, states=(None,)).terms(plain)
    return (jnp.logaddexp(jnp.log1p(-pi) - low.misfit, jnp.log(pi) - high.misfit) + one.misfit).sum()


def _classical(effect: np.ndarray, error: np.ndarray, silenced: np.ndarray, found: Arrays) -> Arrays:
    """Wald's test; but where no perturbed cell has a read it fails, and the likelihood ratio stands in."""
    with np.errstate(all="ignore"):
        half_a_read = np.log(0.5 / found["expected_reads"])
        statistic = np.where(silenced, np.maximum(found["likelihood_ratio"], 0), (effect / error) ** 2)
    columns = normal_effect(np.where(silenced, half_a_read, effect), np.where(silenced, np.sqrt(2), error))
    columns["lower"][silenced] = -np.inf
    return columns | {"p_value": chdtrc(1, statistic)}


def _bayesian(draws: np.ndarray) -> Arrays:
    """With priors this weak, twice the smaller tail behaves as a p-value does."""
    columns, count = sampled_effect(draws), draws.shape[1]
    lfsr = np.minimum((draws >= 0).mean(axis=1), (draws <= 0).mean(axis=1))
    # Tails thinner than the draws can show are taken from the normal approximation.
    normal = ndtr(-np.abs(columns["log2_fc"] / columns["se"]))
    lfsr = np.where(lfsr * count < 5, np.minimum(normal, 5 / count), lfsr)
    return columns | {"lfsr": lfsr, "tail": lfsr}


def _separation(values: Arrays, errors: Arrays, zero_inflated: bool, gaussian_guide: bool) -> np.ndarray:
    """Whether the second group has more than a cell or two, and clearly more guide reads."""
    populated = values["pi"] > 2 * errors["pi"]
    if zero_inflated:
        return np.where(populated, OK, NO_SEPARATION)
    effect, error = values["guide_coef"][:, -1], errors["guide_coef"][:, -1]
    clear = (np.abs(effect) > _CLEAR_Z * error) | ((np.abs(effect) > _BACKGROUND_FREE) & (not gaussian_guide))
    return np.where(populated & clear, np.where(effect > 0, OK, INVERTED), NO_SEPARATION)
