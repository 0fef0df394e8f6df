"""A screen's tables and matrix, checked and reduced to the genes and targets that its pairs name."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from countzoo.data.blocks import Block, selected
from countzoo.data.counts import checked_blocks
from countzoo.data.sparse_rows import SparseRows
from countzoo.errors import InputError, listed, unknown
from countzoo.models.glm_eiv.statuses import NO_GENE_COUNTS, NO_GUIDE_COUNTS
from countzoo.protocol import OK
from countzoo.readers.tables import TableSource, describe, read_table

_NAME_COLUMNS = ("name", "gene_symbols", "gene_ids")
_CARRIED = ("gene_name", "type")


@dataclass(frozen=True)
class Screen:
    pairs: pd.DataFrame
    """`gene`, `target`, and the optional `gene_name` and `type`."""
    genes: SparseRows
    """A row for each pair, over the cells. Pairs with the same gene share its storage."""
    targets: SparseRows
    """The same for the sums of each target's guides."""

    def statuses(self) -> np.ndarray:
        """Each pair's status before the fit."""
        empty = [np.diff(rows.starts)[rows.rows] == 0 for rows in (self.targets, self.genes)]
        if np.logical_or(*empty).all():
            raise InputError(
                "No pair has reads of both its gene and its guides. Check the tables and the counts."
            )
        return np.select(empty, [NO_GUIDE_COUNTS, NO_GENE_COUNTS], OK)


def read_screen(data: AnnData, guides: TableSource, pairs: TableSource, *, counts: Sequence[bool]) -> Screen:
    """Only the pairs' columns are loaded. `counts` says whether genes and guides must be counts."""
    guide_table, guide_source = _table(guides, "the guides table", ["grna", "target"])
    pair_table, pair_source = _table(pairs, "the pairs table", ["gene", "target"])

    gene_columns = _locate(pair_table["gene"], data)
    bad_gene, bad_target = gene_columns < 0, ~pair_table["target"].isin(guide_table["target"])
    for bad, fault in (
        (bad_gene, "genes that are not among the features, by id or by a unique name"),
        (bad_target, f"targets that are not in {guide_source}"),
    ):
        if bad.any():
            raise InputError(
                f"{pair_source} has {fault}, in the pairs {_rows(pair_table[bad])}. Correct or remove them."
            )

    target_rows, targets = pd.factorize(pair_table["target"])
    used = guide_table[guide_table["target"].isin(targets)]
    guide_columns = _locate(used["grna"], data)
    if (guide_columns < 0).any():
        raise InputError(
            f"{guide_source} has guides that are not among the features: {_rows(used[guide_columns < 0])}. "
            "Correct or remove them. (Scanpy leaves guides out unless it reads with gex_only=False.)"
        )
    if len(both := np.flatnonzero(np.isin(gene_columns, guide_columns))):
        raise InputError(
            f"{pair_source} has a guide as the gene in {_rows(pair_table.iloc[both])}. Correct them."
        )

    gene_rows, genes = pd.factorize(gene_columns)
    guide_rows, distinct_guides = pd.factorize(guide_columns)
    wanted = np.append(genes, distinct_guides)
    any_numbers = np.full(data.n_vars, not all(counts))
    any_numbers[genes], any_numbers[distinct_guides] = np.logical_not(counts)

    def walk() -> Iterator[Block]:
        checked = checked_blocks(data, any_numbers=any_numbers if any_numbers.any() else False)
        return selected(checked, data.shape, features=wanted)

    rows = SparseRows.by_feature(walk, data.n_obs, len(wanted))
    members = sparse.csr_array((np.ones(len(used)), (targets.get_indexer(used["target"]), guide_rows)))
    return Screen(
        pair_table[["gene", "target", *(name for name in _CARRIED if name in pair_table)]],
        rows.part(0, len(genes))[gene_rows],
        SparseRows.of(members @ rows.part(len(genes), len(wanted)).to_scipy())[target_rows],
    )


def _table(source: TableSource, role: str, keys: list[str]) -> tuple[pd.DataFrame, str]:
    table, name = read_table(source, names=keys).reset_index(drop=True), describe(source, role)
    for key in keys:
        if key not in table:
            raise unknown(f"column of {name}, which needs {listed(keys)}", key, table.columns)
    table = table[[*keys, *table.columns.drop(keys)]]
    if table.empty:
        raise InputError(f"There are no rows in {name}.")
    for bad, fault in (
        ((table[keys] == "").any(axis=1), "an empty cell"),
        (table.duplicated(keys), "a repeat"),
    ):
        if bad.any():
            raise InputError(
                f"There is {fault} in {name}: {_rows(table[bad])}. Correct or remove those rows."
            )
    return table, name


def _rows(table: pd.DataFrame) -> str:
    return listed((f"{first}:{second} (row {row + 1})" for row, first, second, *_ in table.itertuples()), 20)


def _locate(ids: pd.Series, data: AnnData) -> np.ndarray:
    """Each id's column in the matrix, or -1."""
    found = data.var_names.get_indexer(ids)
    for column in data.var.columns.intersection(_NAME_COLUMNS):
        names = pd.Series(np.arange(data.n_vars), data.var[column].astype(str))
        by_name = names[~names.index.duplicated(keep=False)].reindex(ids, fill_value=-1)
        found = np.where(found < 0, by_name, found)
    return found
