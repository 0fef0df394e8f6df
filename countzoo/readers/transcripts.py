"""Genes' counts and effective lengths, from the estimates for their transcripts (Soneson et al. 2015)."""

import numpy as np
import pandas as pd

from countzoo.data.ids import as_ids
from countzoo.errors import InputError, listed, warn
from countzoo.readers.tables import TableSource, describe, read_rows

_MOST_UNMAPPED = 0.25


def sum_to_genes(
    ids: pd.Index, estimates: np.ndarray, transcripts: TableSource | None, name: str
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """From transcripts x (count, TPM, length) x samples to the genes, their counts and their lengths.

    A gene's length is the mean of its transcripts', weighted by their abundance in that sample.
    """
    if transcripts is None:
        raise InputError(
            f"The estimates in {name} are for transcripts, and the models are for genes. Give `transcripts`: "
            "a table with a transcript's id in its first column and its gene's in the second."
        )
    counts, abundance, lengths = estimates.transpose(1, 0, 2)
    genes = _genes_of(ids, counts.sum(axis=1), transcripts, name)
    lengths = np.maximum(lengths, 1)  # A transcript shorter than the fragments may be given none.

    def summed(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values).groupby(genes, sort=False).sum()

    weighted = summed(abundance * lengths) / summed(abundance)
    # Where a gene is not seen it gets its typical length, which leaves its offset neutral.
    unweighted = (summed(lengths) / summed(np.ones_like(lengths))).mean(axis=1)
    typical = np.exp(np.log(weighted).mean(axis=1)).fillna(unweighted).to_numpy()
    filled = np.where(weighted.isna(), typical[:, None], weighted)
    return as_ids(weighted.index), summed(counts).to_numpy(), filled


def _genes_of(ids: pd.Index, reads: np.ndarray, source: TableSource, name: str) -> np.ndarray:
    """Missing for a transcript that has none."""
    table = describe(source, "`transcripts`")
    # A header needs no telling apart: it is one more pair, which matches nothing.
    rows = [row[:2] for row in read_rows(source) if len(row) > 1 and row[1] not in ("", "NA")]
    pairs = pd.DataFrame(rows, columns=["transcript", "gene"], dtype=object)
    # GENCODE's ids go on after "|". Versions go only if one side has none, as "T1.1" may be an isoform.
    short = ids.str.replace(r"\|.*", "", regex=True)
    ways = [
        (ids, pairs),
        (short, pairs),
        (short.str.replace(r"\.\d+$", "", regex=True), pairs),
        (short, pairs.assign(transcript=pairs["transcript"].replace(r"\.\d+$", "", regex=True))),
    ]
    keys, pairs = max(ways, key=lambda way: way[0].isin(way[1]["transcript"]).sum())
    gene_of = pairs[pairs["transcript"].isin(keys)].drop_duplicates().set_index("transcript")["gene"]
    if gene_of.index.has_duplicates:
        raise InputError(
            f"In {table}, the transcripts {listed(gene_of.index[gene_of.index.duplicated()].unique())} have "
            "more than one gene. Give each one."
        )
    genes = gene_of.reindex(keys)
    if (absent := genes.isna().to_numpy()).any():
        share = reads[absent].sum() / max(reads.sum(), 1)
        found = (
            f"{absent.sum():,} transcripts of {name} ({listed(ids[absent], 3)}), with {share:.1%} of the "
            f"reads, have no gene in {table}"
        )
        if share > _MOST_UNMAPPED or absent.all():
            raise InputError(
                f"{found}, whose first column has {listed([row[0] for row in rows[:3]]) or 'nothing'}. "
                "It needs transcripts first and genes second, from the annotation that the index was made of."
            )
        warn(f"{found}, and were left out.")
    return genes.to_numpy(object)
