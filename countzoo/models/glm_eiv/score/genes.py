"""The work for each gene: its residuals, and from them the test and the estimate of each of its pairs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.data.sparse_rows import SparseRows
from countzoo.engine.chunks import map_units, take
from countzoo.models.glm_eiv.null_glm import plain_glms
from countzoo.models.glm_eiv.options import ResponseOptions
from countzoo.models.glm_eiv.score.quick_estimates import quick_estimates
from countzoo.models.glm_eiv.score.statistic import Comparisons, Residuals, scores, without_strongest
from countzoo.models.glm_eiv.score.tails import by_chance
from countzoo.numerics.saddlepoint import SubsetSum
from countzoo.numerics.trees import Tree
from countzoo.protocol import Arrays

_LEAST_WEIGHT = 1e-4
"""Of the mean. A batch in which the controls have no read must still have its level projected out."""
_LEAST_Z = 1.0
"""A smaller score is no call, so it is not asked which cells it rests on."""


def score_genes(
    options: ResponseOptions,
    genes: SparseRows,
    targets: np.ndarray,
    cells: Comparisons,
    offset: np.ndarray,
    controls: np.ndarray | None,
) -> Arrays:
    """`genes` has a row for each pair, and `targets` the number of each pair's target among the `cells`."""
    _, first, gene = np.unique(genes.rows, return_index=True, return_inverse=True)
    covariates, likelihood = np.ascontiguousarray(cells.covariates.T), options.kind.likelihood
    readings, plain = plain_glms(options, genes[first], offset, covariates, controls)
    converged = np.isfinite(readings["dispersion"])
    dispersion = np.where(converged, readings["dispersion"], 1)
    fits = {"values": genes[first], "coef": np.nan_to_num(plain["coef"]), "dispersion": dispersion}

    gene_of_unit, unit, place = _in_units(gene, targets)
    listed = np.full((len(gene_of_unit), place.max() + 1), -1)
    listed[unit, place] = targets
    shared = {"kind": options.kind, "offset": offset, "covariates": covariates, "controls": controls}
    found = map_units(
        _residuals,
        take(fits, gene_of_unit) | {"targets": listed},
        shared,
        widest=16,
        most_values=2**19,
        reduce=partial(_test_block, cells, likelihood.counts),
        label="Testing each gene's pairs",
    )
    return take(found, (unit, place)) | {"converged": converged[gene]}


def _in_units(gene: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's gene; and each pair's unit and place in it.

    All units have equally many places. So a gene with far more targets than the others takes several.
    """
    counts, rank = np.bincount(gene), np.empty_like(gene)
    rank[np.lexsort((target, gene))] = np.arange(len(gene)) - (counts.cumsum() - counts).repeat(counts)
    places = int(2 * counts.mean())
    units = -(-counts // places)
    return (
        np.arange(len(counts)).repeat(units),
        (units.cumsum() - units)[gene] + rank // places,
        rank % places,
    )


def _residuals(unit: Tree, shared: Tree) -> Tree:
    y, dispersion, likelihood = unit["values"], unit["dispersion"], shared["kind"].likelihood
    eta = shared["offset"] + unit["coef"] @ shared["covariates"]
    if shared["controls"] is not None:
        # A sparse gene was fitted to all cells, whose level the other targets may have changed.
        eta += likelihood.shift(y, eta, shared["controls"])
    mean = jnp.exp(eta) if likelihood.counts else eta
    weights = likelihood.by_eta(mean, eta, dispersion)[1]
    slope, excess = likelihood.by_eta(y, eta, dispersion)[0], weights * (1 - weights / mean)
    return (-slope, jnp.maximum(weights, _LEAST_WEIGHT * weights.mean()), excess), unit["targets"]


def _test_block(cells: Comparisons, counts: bool, block: Tree) -> Arrays:
    """Units x places. The saddlepoints of a whole block are searched together, which saves NumPy's calls."""
    residuals, targets = block
    used = targets >= 0
    with np.errstate(all="ignore"):
        parts = [
            _test_gene(Residuals(*take(residuals, unit)), cells.of(own[own >= 0]), counts=counts)
            for unit, own in enumerate(targets)
        ]
    columns, chance, observed = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    tested, columns["tail"] = np.isfinite(observed), np.full(len(observed), np.nan)
    columns["tail"][tested] = chance.rows(tested).tail(observed[tested])
    place = np.where(used, used.cumsum().reshape(used.shape) - 1, 0)
    return take(columns, place)


def _test_gene(gene: Residuals, cells: Comparisons, *, counts: bool) -> tuple[Arrays, SubsetSum, np.ndarray]:
    found = scores(gene, cells)
    columns = quick_estimates(found, cells, counts=counts) | {"z": found.z}
    columns |= without_strongest(gene, cells, found, np.abs(found.z) > _LEAST_Z)
    return columns, *by_chance(gene, cells, found)
