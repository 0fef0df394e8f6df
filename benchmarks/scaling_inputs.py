"""The large inputs of `benchmarks.scaling`, written a block of cells at a time.

python -m benchmarks.scaling_inputs atlas FOLDER CELLS
python -m benchmarks.scaling_inputs screen FOLDER CELLS PAIRS
python -m benchmarks.scaling_inputs all_pairs FOLDER CELLS GENES TARGETS
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

BLOCK = 2000


def write_in_blocks(
    path: Path, obs: pd.DataFrame, features: list[str], blocks: Iterator[sparse.csr_matrix]
) -> None:
    AnnData(obs=obs, var=pd.DataFrame(index=features)).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        write_elem(file, "X", next(blocks), dataset_kwargs={"indptr_dtype": "int64"})
        for block in blocks:
            sparse_dataset(file["X"]).append(block)
        print(f"{file['X/data'].size:,} values, {path.stat().st_size / 1e9:.1f} GB")


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number:0{len(str(count))}}" for number in range(count)]


def atlas(folder: Path, cells: int, genes: int = 20_000, donors: int = 48, pool: int = 200) -> None:
    """Cells of treated and control donors, in random order, each with reads in some 1,000 genes.

    To be quick, a group's cells are copies from a pool. That also gives their sums, as sums.h5ad.
    """
    random = np.random.default_rng(0)
    groups = pd.DataFrame(
        {"donor": numbered("donor", donors), "condition": np.resize(["control", "treated"], donors)}
    )
    level = np.exp(random.normal(-4.3, 1.8, genes))
    change = np.exp(random.normal(0, 0.5, genes) * (random.random(genes) < 0.1))
    means = (
        level * change**treated * random.gamma(20, 0.05, genes)
        for treated in groups["condition"] == "treated"
    )
    pools = sparse.vstack(
        [sparse.csr_matrix(random.poisson(mean, (pool, genes)), dtype=np.float32) for mean in means], "csr"
    )
    copied = random.integers(pools.shape[0], size=cells)
    obs = groups.iloc[copied // pool].set_axis(numbered("cell", cells))
    obs["n_umis"] = np.asarray(pools.sum(axis=1)).ravel()[copied]
    blocks = (pools[copied[start : start + BLOCK]] for start in range(0, cells, BLOCK))
    write_in_blocks(folder / "counts.h5ad", obs, numbered("gene", genes), blocks)

    copies = sparse.csr_matrix((np.ones(cells), (copied // pool, copied)), (len(groups), pools.shape[0]))
    sheet = groups.set_axis((groups["donor"] + ":" + groups["condition"]).to_numpy())
    sums = AnnData((copies @ pools).toarray(), sheet, pd.DataFrame(index=numbered("gene", genes)))
    sums.write_h5ad(folder / "sums.h5ad")


def screen(folder: Path, cells: int, pairs: int, other_genes: int = 7500) -> None:
    """A gene is in two pairs and a target in ten. Every tenth gene answers to a target."""
    pair = np.arange(pairs)
    gene, target = pair // 2, pair // 20 * 2 + pair % 2
    genes, targets = (
        np.array(numbered("gene", gene.max() + 1)),
        np.array(numbered("target", target.max() + 1)),
    )
    pd.DataFrame({"gene": genes[gene], "target": targets[target]}).to_csv(folder / "pairs.csv", index=False)
    write_screen(folder, cells, genes, targets, (gene[::20], target[::20]), other_genes)


def all_pairs(folder: Path, cells: int, gene_count: int, target_count: int) -> None:
    """Every tenth gene answers to a target. truth.csv lists those pairs."""
    genes, targets = np.array(numbered("gene", gene_count)), np.array(numbered("target", target_count))
    gene = np.arange(0, gene_count, 10)
    target = gene % target_count
    write_screen(folder, cells, genes, targets, (gene, target), other_genes=0)
    pd.DataFrame({"gene": genes[gene], "target": targets[target]}).to_csv(folder / "truth.csv", index=False)


def write_screen(
    folder: Path,
    cells: int,
    genes: np.ndarray,
    targets: np.ndarray,
    halved: tuple[np.ndarray, np.ndarray],
    other_genes: int,
) -> None:
    """A gene has reads in about a third of the cells, and a target, of two guides, is in 0.5% of them.

    `halved` numbers the genes and the targets of the pairs with an effect.
    """
    random, (gene, target) = np.random.default_rng(0), halved
    guides = [f"{name}_g{number}" for name in targets for number in (1, 2)]
    pd.DataFrame({"grna": guides, "target": targets.repeat(2)}).to_csv(folder / "guides.csv", index=False)

    gene_depth, guide_depth = random.lognormal(0, 0.4, (2, cells, 1))
    obs = pd.DataFrame(
        {
            "batch": random.choice(["a", "b"], cells),
            "p_mito": random.beta(5, 95, cells),
            "gene_n_umis": np.ceil(5000 * gene_depth[:, 0]),
            "grna_n_umis": np.ceil(100 * guide_depth[:, 0]),
        },
        numbered("cell", cells),
    )
    level = np.exp(random.normal(-1, 1, len(genes)))
    unpaired = sparse.csr_matrix(random.poisson(0.08, (BLOCK, other_genes)), dtype=np.float32)

    def block(rows: slice) -> sparse.csr_matrix:
        mean = gene_depth[rows] * level
        perturbed = random.random((len(mean), len(targets))) < 0.005
        mean[:, gene] *= np.where(perturbed[:, target], 0.5, 1)
        parts = (
            random.poisson(mean * random.gamma(5, 0.2, mean.shape)),
            unpaired[: len(mean)],
            random.poisson(guide_depth[rows] * np.where(perturbed, 8, 0.01).repeat(2, axis=1)),
        )
        return sparse.hstack([sparse.csr_matrix(part, dtype=np.float32) for part in parts], "csr")

    blocks = (block(slice(start, start + BLOCK)) for start in range(0, cells, BLOCK))
    write_in_blocks(folder / "counts.h5ad", obs, [*genes, *numbered("other", other_genes), *guides], blocks)


if __name__ == "__main__":
    kind, out, *sizes = sys.argv[1:]
    {"atlas": atlas, "screen": screen, "all_pairs": all_pairs}[kind](Path(out), *map(int, sizes))
