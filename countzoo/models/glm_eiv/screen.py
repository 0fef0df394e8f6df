"""A screen's tables and matrix, checked and reduced to its guides and the genes that its pairs name."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.blocks import Block, selected
from countzoo.data.counts import checked_blocks
from countzoo.data.sparse_rows import SparseRows
from countzoo.errors import InputError, inform
from countzoo.models.glm_eiv.carriers import carrier_probabilities, given_carriers
from countzoo.models.glm_eiv.cell_counts import cells_table, nonzero_cells
from countzoo.models.glm_eiv.controls import (
    FEWEST_CONTROL_CELLS,
    Weights,
    compares_with_controls,
    control_targets,
    exclusive,
)
from countzoo.models.glm_eiv.options import Options
from countzoo.models.glm_eiv.pairs import CANDIDATE, NEGATIVE, build_pairs, guide_by_guide, read_pairs
from countzoo.models.glm_eiv.statuses import NO_CELLS, NO_CONTROLS, NO_GENE_COUNTS, NO_GUIDE_COUNTS
from countzoo.models.glm_eiv.tables import keyed_table, listed_rows, locate
from countzoo.protocol import OK

_CERTAIN = 1000
"""The guide count that stands for a given assignment: no gene count can outweigh it, or its absence."""


@dataclass(frozen=True)
class Screen:
    pairs: pd.DataFrame
    """`gene`, `target` (a guide, where those are tested singly), and columns to copy to the results."""
    genes: SparseRows
    """A row for each pair, over the cells. Pairs with the same gene share its storage."""
    targets: SparseRows
    """The same for the sums of each target's guides."""
    carriers: SparseRows | None = None
    """The same for each cell's probability of carrying the target, by its guide counts alone."""
    weights: Weights | None = None
    """Of each cell's gene count in each pair. None if targets are compared with all other cells."""
    guide_cells: pd.DataFrame | None = None
    target_cells: pd.DataFrame | None = None

    def statuses(self) -> np.ndarray:
        """Each pair's status before the fit."""
        no_guide, no_gene = (np.diff(rows.starts)[rows.rows] == 0 for rows in (self.targets, self.genes))
        faults = {NO_GUIDE_COUNTS: no_guide, NO_GENE_COUNTS: no_gene}
        if self.weights is not None:
            faults[NO_GENE_COUNTS] = no_gene | (self.pairs.filter(like="nonzero_").sum(axis=1) == 0)
            faults[NO_CELLS] = self.pairs["cells_perturbed"] == 0
            faults[NO_CONTROLS] = self.pairs["cells_compared"] < FEWEST_CONTROL_CELLS
        status = np.select([np.asarray(each) for each in faults.values()], list(faults), OK)
        if (status != OK).all():
            compared = "" if self.weights is None else ", with cells of its own and controls to compare"
            raise InputError(
                f"No pair has reads of both its gene and its guides{compared}. "
                "Check the tables and the counts."
            )
        return status


def read_screen(data: AnnData, options: Options) -> Screen:
    guides, source = keyed_table(options.guides, "the guides table", ["grna", "target"])
    if options.positions is not None and "nearby" not in options.built_pairs:
        inform('The positions were not used. To pair targets with the genes near them, set pairs = "nearby".')
    if isinstance(options.pairs, str | list):
        controls = control_targets(options.control_targets, guides, None)
        pairs = build_pairs(options, data, guides, controls)
    else:
        pairs = read_pairs(options.pairs, data, guides, source)
        controls = control_targets(options.control_targets, guides, pairs)
        if controls and "type" not in pairs:
            pairs = pairs.assign(type=pairs["target"].isin(controls).map({True: NEGATIVE, False: CANDIDATE}))
    if options.given_assignments is None:
        guides = _in_the_matrix(guides, source, pairs, data)

    # The guides' rows come first and the targets' after them, since a pair may test either.
    (guide_of, grnas), (target_of, targets) = pd.factorize(guides["grna"]), pd.factorize(guides["target"])
    members = sparse.csr_array((np.ones(len(guides)), (target_of, guide_of)))
    genes, reads = _load(data, options, pairs, grnas)
    reads = sparse.vstack([reads, members @ reads], format="csr")
    if options.given_assignments is not None:
        carriers = (reads > 0).astype(float)
        reads = _CERTAIN * carriers
    elif options.guide_likelihood != "gaussian":
        carriers = carrier_probabilities(reads, options._responses()["guide"].offsets(data.obs))
    else:
        carriers = None

    is_control, with_controls = targets.isin(controls), False
    if carriers is not None:
        control_cells, own = exclusive(carriers[len(grnas) :], is_control)
        with_controls = compares_with_controls(options, carriers[len(grnas) :], control_cells.sum())
    singly = _tested_singly(options, guides, controls, pairs, with_controls=with_controls)
    pairs = guide_by_guide(pairs.assign(place=np.arange(len(pairs))), singly)
    genes, grna = genes[pairs.pop("place").to_numpy()], pairs.pop("grna")
    parents = targets.get_indexer(pairs["target"])
    rows = np.where(grna == "", len(grnas) + parents, grnas.get_indexer(grna))
    if options.per_guide:
        pairs["guide_target"] = pairs["target"]
    pairs["target"] = grnas.append(targets)[rows]
    screen = Screen(pairs, genes, SparseRows.of(reads)[rows])
    if carriers is None:
        return screen

    if with_controls:
        # A guide's cell is its own if it is that of the guide's target.
        own = sparse.vstack([carriers[: len(grnas)].minimum(members.T @ own), own], format="csr")
        screen = replace(screen, weights=Weights(control_cells, SparseRows.of(own)[rows]))
    screen = replace(screen, carriers=SparseRows.of(carriers)[rows])
    assert screen.carriers is not None
    counted = None if options.given_assignments is not None else reads
    of_guides = guides[["grna", "target"]].reset_index(drop=True)
    of_targets = pd.DataFrame({"target": targets, "guides": np.bincount(target_of), "control": is_control})
    return replace(
        screen,
        pairs=pairs.join(nonzero_cells(genes, screen.carriers, screen.weights)),
        guide_cells=cells_table(of_guides, guide_of, carriers, counted),
        target_cells=cells_table(of_targets, len(grnas) + np.arange(len(targets)), carriers, counted),
    )


def _in_the_matrix(guides: pd.DataFrame, source: str, pairs: pd.DataFrame, data: AnnData) -> pd.DataFrame:
    """The guides that are. Only those of targets without a pair may be missing."""
    missing = locate(guides["grna"], data) < 0
    if (needed := missing & guides["target"].isin(pairs["target"].unique())).any():
        raise InputError(
            f"{source} has guides that are not among the features: {listed_rows(guides[needed])}. "
            "Correct or remove them. (Scanpy leaves guides out unless it reads with gex_only=False.)"
        )
    return guides[~missing]


def _load(
    data: AnnData, options: Options, pairs: pd.DataFrame, grnas: pd.Index
) -> tuple[SparseRows, sparse.csr_array]:
    """Each pair's gene, and each guide's readings or given assignments."""
    gene_rows, genes = pd.factorize(locate(pairs["gene"], data))
    given = options.given_assignments
    guide_rows, guides = pd.factorize(locate(pd.Series(grnas if given is None else grnas[:0]), data))
    counts = [response.kind.likelihood.counts for response in options._responses().values()]
    any_numbers = np.full(data.n_vars, not all(counts))
    any_numbers[genes], any_numbers[guides] = np.logical_not(counts)
    # A guide of a target without pairs may be among the genes.
    places, wanted = pd.factorize(np.append(genes, guides))

    def walk() -> Iterator[Block]:
        checked = checked_blocks(data, any_numbers=any_numbers if any_numbers.any() else False)
        return selected(checked, data.shape, features=wanted)

    rows = SparseRows.by_feature(walk, data.n_obs, len(wanted))
    of_pairs = rows.part(0, len(genes))[gene_rows]
    if given is not None:
        return of_pairs, given_carriers(given, grnas, data.obs_names)
    places = places[len(genes) :][guide_rows]
    return of_pairs, rows.part(places.min(), len(wanted))[places - places.min()].to_scipy()


def _tested_singly(
    options: Options, guides: pd.DataFrame, controls: list[str], pairs: pd.DataFrame, *, with_controls: bool
) -> pd.DataFrame:
    """The guides that stand in for their target. A sole control can be compared only with itself."""
    if options.per_guide:
        return guides
    pooled = guides[guides["target"].isin(controls)]
    is_tested = len(controls) == 1 and (pairs["target"] == controls[0]).any()
    if not (is_tested and len(pooled) > 1 and (with_controls or options.built_pairs)):
        return guides[:0]
    inform(
        f"All {len(pooled):,} control guides have the target {controls[0]!r}, so each was tested as a "
        "negative control of its own, under the guide's name."
    )
    return pooled
