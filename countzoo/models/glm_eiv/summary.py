"""Each pair's columns of the results table."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from countzoo.engine.chunks import map_units
from countzoo.models.glm_eiv.declaration import RESPONSES
from countzoo.models.glm_eiv.influence import with_few_cells_discounted, without_strongest
from countzoo.models.glm_eiv.response import Response, fit_glm
from countzoo.models.glm_eiv.separation import LARGEST_STRAIN, contradiction, dispersion_strain, statuses
from countzoo.models.glm_eiv.thresholding import attenuation, thresholded_effect
from countzoo.models.glm_eiv.updates import Pair
from countzoo.models.priors.summary import posterior_columns
from countzoo.numerics.trees import Tree
from countzoo.protocol import OK, USABLE, ZERO_GROUP, Arrays, Posterior, Problem
from countzoo.results.effects import signed_effect, site_summaries, wald_test
from countzoo.results.table import LOG2

_FEWEST_READS = 1e-3
_ATTENUATIONS = ("attenuation", "best_cutoff", "best_attenuation")


def at_estimates(problem: Problem, posterior: Posterior) -> Tree:
    """The units of a kernel that works at each pair's estimates."""
    values, _ = site_summaries(posterior)
    return {
        "data": problem.units,
        "position": np.column_stack([values[site] for site in sorted(problem.start)]),
    }


def memberships(unit: Tree, shared: Tree) -> Tree:
    return Pair(**unit["data"], **shared).indicators(unit["position"]).membership


def summarise_pairs(
    problem: Problem, posterior: Posterior, plain: dict[str, Arrays], cutoff: float
) -> tuple[Arrays, Arrays]:
    """The estimates and the descriptions that `results_table` takes."""

    def add_attenuation(block: Tree) -> Arrays:
        columns, guides, membership = block
        rows = [attenuation(*each, cutoff) for each in zip(guides, membership, strict=True)]
        return columns | dict(zip(_ATTENUATIONS, np.array(rows).T, strict=True))

    units = at_estimates(problem, posterior) | {"plain": plain}
    found = map_units(
        _examine, units, (problem.shared, np.float64(cutoff)), reduce=add_attenuation, label="Summarising"
    )
    values, errors = site_summaries(posterior)
    kinds = problem.shared["kinds"]
    status = statuses(values, errors, found, posterior.converged, kinds["guide"])

    if problem.has_priors:
        last, p_value = (
            np.eye(values["gene_coef"].shape[1])[-1:],
            chdtrc(1, np.maximum(2 * found["gene_gain"], 0)),
        )
        estimates = posterior_columns(_gene_as_coef(posterior), last, p_value, margin=0)
    elif posterior.mode:
        empty = (found["reads"] < _FEWEST_READS) & kinds["gene"].likelihood.counts
        estimates = _classical(values["gene_coef"][:, -1], errors["gene_coef"][:, -1], empty, found)
        status = np.where(empty.any(axis=1) & (status == OK), ZERO_GROUP, status)
    else:
        estimates = signed_effect(
            posterior.draws["gene_coef"][..., -1].reshape(len(status), -1).astype(float)
        )
    estimates = with_few_cells_discounted(estimates, found, np.isin(status, USABLE) & posterior.converged)
    estimates |= {"status": status, "pi": values["pi"], "pi_se": errors["pi"]}
    estimates["inflated_dispersion"] = found.get("strain", np.zeros(len(status))) > LARGEST_STRAIN
    estimates |= {name: found[name] for name in ("threshold_log2_fc", "threshold_se", *_ATTENUATIONS)}
    return estimates, {name: found[name] for name in ("log_likelihood", "guide_gain")}


def _gene_as_coef(posterior: Posterior) -> Posterior:
    if not (mode := posterior.mode):
        return replace(posterior, draws={"coef": posterior.draws["gene_coef"]})
    values, roots = ({"coef": sites["gene_coef"]} for sites in (mode.values, mode.roots))
    return replace(posterior, mode=replace(mode, values=values, roots=roots))


def _examine(unit: Tree, shared: Tree) -> Tree:
    arguments, cutoff = shared
    pair, position, plain = Pair(**unit["data"], **arguments), unit["position"], unit["plain"]
    cells, (gene, guide) = pair.indicators(position), pair.split(position)
    effect, error = thresholded_effect(pair, gene, cutoff)
    if "weights" in pair.gene.readings:
        plain = plain | {"gene": _plain_fit(pair.gene, gene)}
    of_gene, of_guide = (
        response.remainder(own) if response.kind.free_dispersion else plain[name]["remainder"]
        for name, response, own in zip(RESPONSES, pair.responses, (gene, guide), strict=True)
    )
    # A response's gain is over the model in which it alone is the same in both groups.
    (_, gene_alone), (by_guide, guide_alone) = cells.judged_by(0), cells.judged_by(1)
    groups = [pair.gene.weights * group for group in (1 - cells.membership, cells.membership)]
    columns = {
        "log_likelihood": cells.log_evidence - of_gene - of_guide,
        "gene_gain": cells.log_evidence - of_gene - guide_alone - plain["gene"]["log_likelihood"],
        "guide_gain": cells.log_evidence - of_guide - gene_alone - plain["guide"]["log_likelihood"],
        "contradiction": contradiction(pair.gene, gene, by_guide),
        "reads": jnp.stack([group @ pair.gene.readings["values"] for group in groups]),
        # What each group would have at the other's level.
        "expected_reads": jnp.stack([groups[s] @ jnp.exp(pair.gene.eta(gene, 1 - s)) for s in (0, 1)]),
        "threshold_log2_fc": effect / LOG2,
        "threshold_se": error / LOG2,
    } | without_strongest(pair.gene, gene, cells)
    # Only a dispersion that was estimated without the groups, and then held, can be under strain.
    if "dispersion_slope" in plain["gene"] and not pair.gene.kind.free_dispersion:
        columns["strain"] = dispersion_strain(pair.gene, gene, cells.membership, plain["gene"])
    return columns, pair.guide.readings["values"], cells.membership


def _plain_fit(gene: Response, parameters: Array) -> dict[str, Array]:
    """The GLM without the perturbation, in this pair's own cells."""
    plain = gene.plain()
    best = fit_glm(plain.given(0), jnp.delete(parameters, gene.coefficients - 1)).position
    remainder = plain.remainder(best)
    return {"log_likelihood": -plain.terms(best).misfit.sum() - remainder, "remainder": remainder}


def _classical(effect: np.ndarray, error: np.ndarray, empty: np.ndarray, found: Arrays) -> Arrays:
    """Wald's test; but it fails where a group has no reads, and the likelihood ratio stands in."""
    activated, silenced = empty.T
    with np.errstate(all="ignore"):
        rise, fall = np.log(found["expected_reads"] / 0.5).T
        error = np.where(empty.any(axis=1), np.sqrt(1 / 0.5 + 1 / found["reads"].sum(axis=1)), error)
    effect = np.select([activated, silenced], [rise, -fall], effect)
    columns = wald_test(effect[:, None], error[:, None, None])
    columns["lower"][silenced], columns["upper"][activated] = -np.inf, np.inf
    statistic = np.where(empty.any(axis=1), np.maximum(2 * found["gene_gain"], 0), columns.pop("statistic"))
    return columns | {"p_value": chdtrc(1, statistic)}
