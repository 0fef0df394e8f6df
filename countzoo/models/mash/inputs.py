"""From the data and the options to the arrays that are fitted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from countzoo.data.blocks import blocks, selected
from countzoo.data.counts import check_layout, positive_column, summed_counts, unknown_column
from countzoo.data.sparse_rows import SparseRows
from countzoo.design.offsets import log_offsets
from countzoo.errors import InputError, listed, unknown
from countzoo.models.mash.conditions import Layout, lay_out
from countzoo.models.mash.glm_pca import glm_pca, serving_cells
from countzoo.models.mash.options import Options
from countzoo.models.rnaseq.options import enough_reads
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import describe, read_table


class Inputs(NamedTuple):
    layout: Layout
    tested: np.ndarray
    counts: np.ndarray
    log_size: np.ndarray
    """Tested genes x replicates x conditions; -inf where there is no count."""
    loadings: np.ndarray


def read_inputs(options: Options, data: AnnData) -> Inputs:
    check_layout(data)
    layout, summing = lay_out(data, options.condition, options.replicate, options.subgroup)
    sample = summing.tocsc().indices
    summed = summed_counts(data, sample).T
    measured = _measured(options, data.var_names, layout)
    tested = enough_reads(summed * measured, options.min_total)

    sheet = pd.DataFrame(index=layout.samples)
    if options.size_factors in data.obs:
        sheet[options.size_factors] = summing @ positive_column(data.obs, options.size_factors)
    elif options.size_factors not in (methods := ("tmm", "median_of_ratios", "total")):
        raise unknown_column(data.obs, options.size_factors, "size_factors", methods)
    complete = tested & measured.all(axis=1)
    if not complete.any():
        raise InputError(
            "Every tested gene is `missing` in some condition, and size factors need genes that are in all. "
            "If a whole condition was not measured, remove its samples instead."
        )
    log_size = log_offsets(options.size_factors, summed[complete], sheet, data.var_names[complete])
    log_size = np.where(measured[tested], log_size - log_size.min(), -np.inf)
    counts = layout.spread((summed * measured)[tested], 0.0)
    condition = layout.condition[sample]
    return Inputs(
        layout, tested, counts, layout.spread(log_size, -np.inf), _loadings(options, data, tested, condition)
    )


def _measured(options: Options, features: pd.Index, layout: Layout) -> np.ndarray:
    """Genes x summed samples."""
    measured = np.ones((len(features), len(layout.conditions)), bool)
    if options.missing is not None:
        table = read_table(options.missing, names=("feature", "condition"))
        name, places = describe(options.missing, "the missing table"), []
        for column, labels in (("feature", features), ("condition", pd.Index(layout.conditions))):
            if column not in table:
                raise unknown(
                    f"column of {name}, which needs 'feature' and 'condition'", column, table.columns
                )
            places.append(labels.get_indexer(table[column]))
            if (places[-1] < 0).any():
                raise unknown(f"{column} in {name}", table[column].iloc[places[-1].argmin()], labels)
        measured[tuple(places)] = False
    return measured[:, layout.condition]


def _loadings(options: Options, data: AnnData, tested: np.ndarray, condition: np.ndarray) -> np.ndarray:
    if options.unwanted_loadings is None:
        if not options.unwanted_factors:
            return np.zeros((tested.sum(), 0))
        return _estimated_loadings(data, tested, condition, options.unwanted_factors)
    if options.unwanted_factors:
        raise InputError("Give unwanted_factors, to estimate loadings, or unwanted_loadings; not both.")
    name = describe(options.unwanted_loadings, "the loadings")
    table = read_numbers(options.unwanted_loadings, name)
    if len(absent := data.var_names[tested].difference(table.index)):
        raise InputError(
            f"There is no row in {name} for the genes {listed(absent)}. Add them, with zeros if need be."
        )
    return table.loc[data.var_names[tested]].to_numpy(float)


def _estimated_loadings(data: AnnData, tested: np.ndarray, condition: np.ndarray, number: int) -> np.ndarray:
    """Only the cells that serve are loaded."""
    has_reads = np.zeros(data.n_obs, bool)
    for block in selected(blocks(data), data.shape, features=tested):
        has_reads[block.samples] = True
    cells = serving_cells(condition, has_reads)
    genes = SparseRows.by_feature(
        lambda: selected(blocks(data), data.shape, cells, tested), len(cells), tested.sum()
    )
    return glm_pca(genes.to_scipy().T, condition[cells], number)
