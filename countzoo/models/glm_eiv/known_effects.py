"""Screens with a known truth, for `calibrate`.

Negative controls change no gene, and neither does any target once the guides are moved between cells. Effects
are thinned into the cells of such targets.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.blocks import blocks as walk
from countzoo.data.blocks import selected
from countzoo.data.sparse_rows import SparseRows
from countzoo.errors import InputError, located
from countzoo.models.glm_eiv.carriers import carrier_probabilities, given_carriers
from countzoo.models.glm_eiv.controls import control_targets
from countzoo.models.glm_eiv.moved_guides import Moves
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.pairs import NEGATIVE, POSITIVE, build_pairs, read_pairs
from countzoo.models.glm_eiv.tables import keyed_table, locate
from countzoo.protocol import KnownEffects, Model, Round

_GENES, _TARGETS = 200, 10
"""The most in a round."""
_FEWEST_CELLS = _LEAST_READS = 10


def known_effects(
    candidates: Mapping[str, Model], data: AnnData, share: float, sd: float, blocks: list[str] | None
) -> KnownEffects:
    """The genes, and the cells that carry each target, are those of the first candidate."""
    models, guides, controls = _read_candidates(candidates, data)
    first = next(iter(models.values()))
    pairs = (
        build_pairs(first, data, guides, controls[next(iter(models))])
        if first.built_pairs
        else read_pairs(first.pairs, data, guides, "the guides table")
    )
    guides, controls = _with_sole_control_split(guides, controls)
    genes, grnas = pd.Index(pairs["gene"]).difference(guides["grna"]), pd.Index(guides["grna"].unique())
    grnas = grnas[locate(grnas.to_series(), data) >= 0]
    counts = _counts(data, genes.append(grnas))
    reads = counts[len(genes) :].to_scipy()
    targets, carriers = _carriers(first, guides, grnas, reads, data.obs)

    cells, is_control = carriers.sum(axis=1), targets.isin(set().union(*controls.values()))
    usable = cells >= _FEWEST_CELLS
    # A control may have to be compared with the other controls.
    moves = None if (usable & is_control).sum() > 1 else Moves.between_like_cells(models, data.obs, blocks)
    if not len(null := np.flatnonzero(usable & (~is_control if moves else is_control))):
        raise InputError(
            f"No target is clearly carried by {_FEWEST_CELLS} cells or more, so there are no cells in which "
            "to put known effects. Check the guides table and the guide counts."
        )

    def make_round(number: int, random: np.random.Generator) -> Round:
        gene, target = random.permutation(len(genes))[:_GENES], random.permutation(null)[:_TARGETS]
        source, sheet = moves.draw(data.obs, random) if moves else (np.arange(data.n_obs), data.obs.copy())
        carries = random.random((len(target), data.n_obs)) < carriers[target].toarray()[:, source]
        thinned, truth = with_effects(counts[gene].to_scipy(), carries, share, sd, random)
        truth = truth.assign(gene=genes[gene[truth["gene"]]], target=targets[target[truth["target"]]])
        matrix = sparse.vstack([thinned, reads[:, source]]).T.tocsr()
        fake = AnnData(matrix, sheet, pd.DataFrame(index=genes[gene].append(grnas)))
        asked = truth[["gene", "target"]].assign(type=np.where(truth["log2_fc"] == 0, NEGATIVE, POSITIVE))

        def candidate(name: str) -> Any:
            own = {"guides": guides, "pairs": asked, "positions": None, "control_targets": controls[name]}
            options: dict[str, Any] = dict(models[name]) | own | {"test": models[name]._test}
            return type(models[name])(**options)

        return Round(fake, _by_target_and_guide(truth, guides), candidate)

    size = f"a median of {np.median(cells[null]):,.0f} cells"
    groups = (
        f"{moves.description} Known effects were put into {len(null):,} targets, which have {size}."
        if moves
        else f"Known effects were put into the cells of {len(null):,} negative controls, which have {size}."
    )
    effects = (
        f"Each round tested up to {_GENES} genes against up to {_TARGETS} of these. About {share:.0%} of the "
        f"pairs with at least {_LEAST_READS} reads expected in the target's cells were given log2 fold "
        f"changes, normal with mean 0 and sd {sd:g}, by binomial thinning (Gerard 2020). Each cell was taken "
        "to carry a target with the probability that its guide counts gave."
    )
    return KnownEffects(make_round, groups, effects, rows="pairs")


def with_effects(
    counts: sparse.csr_array, carries: np.ndarray, share: float, sd: float, random: np.random.Generator
) -> tuple[sparse.csr_array, pd.DataFrame]:
    """From genes x cells and targets x cells: the thinned counts, and the pairs to test, by number.

    A changed gene is tested with its own target alone, whose cells are in the other targets' baseline.
    """
    genes, targets = counts.shape[0], len(carries)
    expressed = np.outer(counts.mean(axis=1), carries.sum(axis=1)) >= _LEAST_READS
    own = random.integers(targets, size=genes)
    eligible = np.flatnonzero(expressed[np.arange(genes), own])
    if share and not len(eligible):
        raise InputError(
            f"Too few genes have {_LEAST_READS} reads in a target's cells to give some a known effect. "
            "Calibrate with more genes among the pairs."
        )
    # A changed gene gives one pair, and an unchanged one a pair for each target.
    wanted = len(eligible) * share * targets / (1 - share + share * targets)
    changed, effect = random.permutation(eligible)[: int(np.ceil(wanted))], np.zeros(genes)
    effect[changed] = random.normal(0, sd, len(changed))

    row = np.arange(genes).repeat(np.diff(counts.indptr))
    kept = 2 ** (effect[row] * carries[own[row], counts.indices] - np.maximum(effect[row], 0))
    thinned = counts.copy()
    thinned.data = random.binomial(counts.data.astype(np.int64), kept).astype(float)
    gene, target = np.nonzero((effect == 0)[:, None] | (own[:, None] == np.arange(targets)))
    truth = {"gene": gene, "target": target, "log2_fc": effect[gene], "expressed": expressed[gene, target]}
    return thinned, pd.DataFrame(truth)


def _read_candidates(
    candidates: Mapping[str, Model], data: AnnData
) -> tuple[dict[str, Options], pd.DataFrame, dict[str, list[str]]]:
    """With the guides table that they share, and the controls that each knows."""
    models: dict[str, Options] = {}
    tables, controls = [], {}
    for name, model in candidates.items():
        with located(f"The candidate {name!r} cannot be calibrated"):
            if not isinstance(model, Options):
                raise InputError(f"{model.name} is no model of a screen, as others are. Calibrate it apart.")
            if not model.needs_counts:
                raise InputError("effects are made by removing reads, which a Gaussian does not have.")
            guides, source = keyed_table(model.guides, "the guides table", ["grna", "target"])
            tables.append(guides.sort_values(["grna", "target"], ignore_index=True))
            if not tables[-1][["grna", "target"]].equals(tables[0][["grna", "target"]]):
                raise InputError(f"{source} differs from the first candidate's. Give all the same guides.")
            pairs = None if model.built_pairs else read_pairs(model.pairs, data, guides, source)
            models[name], controls[name] = model, control_targets(model.control_targets, guides, pairs)
    return models, tables[0], controls


def _with_sole_control_split(
    guides: pd.DataFrame, controls: dict[str, list[str]]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Where all control guides have one target, each becomes a target of its own."""
    if len(known := set().union(*controls.values())) != 1:
        return guides, controls
    pooled = guides["target"].isin(known)
    split = {name: list(guides["grna"][pooled]) if own else [] for name, own in controls.items()}
    return guides.assign(target=guides["target"].mask(pooled, guides["grna"])), split


def _counts(data: AnnData, names: pd.Index) -> SparseRows:
    rows, columns = pd.factorize(locate(names.to_series(), data))
    found = SparseRows.by_feature(
        lambda: selected(walk(data), data.shape, features=columns), data.n_obs, len(columns)
    )
    return found[rows]


def _carriers(
    model: Options, guides: pd.DataFrame, grnas: pd.Index, reads: sparse.csr_array, cells: pd.DataFrame
) -> tuple[pd.Index, sparse.csr_array]:
    """The targets, and each cell's probability of carrying each."""
    if given := model.given_assignments is not None:
        grnas = pd.Index(guides["grna"].unique())
        reads = given_carriers(model.given_assignments, grnas, cells.index)
    guides = guides[guides["grna"].isin(grnas)]
    target_of, targets = pd.factorize(guides["target"])
    places = target_of, grnas.get_indexer(guides["grna"])
    sums = sparse.csr_array((np.ones(len(guides)), places), (len(targets), len(grnas))) @ reads
    offsets = model._responses()["guide"].offsets(cells)
    return targets, sums.minimum(1) if given else carrier_probabilities(sums, offsets)


def _by_target_and_guide(truth: pd.DataFrame, guides: pd.DataFrame) -> pd.DataFrame:
    """A candidate may test each guide on its own."""
    singly = truth.merge(guides[["grna", "target"]]).drop(columns="target").rename(columns={"grna": "target"})
    return pd.concat([truth, singly]).drop_duplicates(["gene", "target"]).set_index(["gene", "target"])
