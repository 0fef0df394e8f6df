"""`nb_mixed` on single cells:  python -m benchmarks.mixed_cells PART [--data FOLDER]

`time` simulates its cells; run it once for each size, as memory is the whole process's. `shuffles`
reads zhao2021 and kang_control from FOLDER.
"""

import argparse
import itertools
import resource
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

import countzoo as cz

MODEL = cz.models.NBMixed(
    design="~ depth + group + (1 | donor)", contrast=("group", "b", "a"), size_factors="size"
)
_DISTINCT_GENES, _REAL_GENES = 250, 300
_CHANGED_SHARE, _KEPT_READS = 0.1, 0.25


def time_and_memory(options: argparse.Namespace) -> None:
    data = _simulated(options.cells, options.genes, options.donors)
    print(f"{data.n_obs:,} cells x {data.n_vars:,} genes, {data.X.nnz / np.prod(data.shape):.0%} not zero")
    for name, some in {"first 20 genes, with compilation": data[:, :20].copy(), "all genes": data}.items():
        started = time.process_time()
        fit = cz.fit(MODEL, some)
        seconds, statuses = time.process_time() - started, fit.results()["status"].value_counts().to_dict()
        print(
            f"{name}: {seconds:.1f} s, {1000 * seconds / some.n_vars:.1f} ms a gene, {_peak()}; {statuses}",
            flush=True,
        )
    if options.report:
        fit.report(options.report, overwrite=True)
        print(f"With the report: {_peak()}")


def shuffles(options: argparse.Namespace) -> None:
    """Every split of five donors into two and three. A tenth of the genes lose reads in one group."""
    random = np.random.default_rng(0)
    for name, data in _real(options.data):
        rounds = []
        for chosen in itertools.combinations(data.obs["donor"].unique(), 2):
            in_b, changed = (
                data.obs["donor"].isin(chosen).to_numpy(),
                random.random(data.n_vars) < _CHANGED_SHARE,
            )
            side = in_b[:, None] == (random.random(data.n_vars) < 0.5)
            counts = random.binomial(data.X.toarray().astype(int), np.where(side & changed, _KEPT_READS, 1))
            results = cz.fit(
                MODEL, AnnData(counts, obs=data.obs.assign(group=np.where(in_b, "b", "a")))
            ).results()
            called, null = (results["fdr"] < 0.05).to_numpy(), results["p_value"][~changed].dropna()
            rounds.append(
                {
                    "null p < 0.05": (null < 0.05).mean(),
                    "null p < 0.005": (null < 0.005).mean(),
                    "FDP": called[~changed].sum() / max(called.sum(), 1),
                    "power": called[changed].mean(),
                    "not converged": (results["status"] == "not_converged").mean(),
                }
            )
        print(
            f"{name}, {data.n_obs:,} cells:\n{pd.DataFrame(rounds).agg(['mean', 'sem']).round(4)}", flush=True
        )


def _real(folder: Path) -> Iterator[tuple[str, AnnData]]:
    tumours = cz.read(folder / "zhao2021/cells.h5ad")
    monocytes = cz.read(folder / "kang_control", samples=folder / "kang_control/cells.csv")
    for name, data in {
        "zhao2021": tumours[tumours.obs["condition"] == "ctrl"],
        "kang_control": monocytes,
    }.items():
        counts = sparse.csr_array(data.X)
        sheet = data.obs[["donor"]].assign(size=counts.sum(axis=1), depth=np.log((counts > 0).sum(axis=1)))
        genes = np.random.default_rng(0).permutation(data.n_vars)[:_REAL_GENES]
        yield name, AnnData(counts[:, genes], obs=sheet)


def _simulated(cells: int, genes: int, donors: int) -> AnnData:
    """Donors have unequal numbers of cells. Beyond a few hundred, the genes repeat."""
    random = np.random.default_rng(0)
    donor = random.choice(donors, cells, p=random.dirichlet(np.full(donors, 3.0)))
    size, depth = random.lognormal(0, 0.5, cells), random.normal(random.normal(0, 0.5, donors)[donor])

    def gene() -> sparse.csr_array:
        of_donor, shape = random.normal(-2, random.lognormal(-1.2, 0.5), donors), random.lognormal(0.3, 0.8)
        mean = size * np.exp(random.normal(0, 2) + random.normal(0, 0.2) * depth + of_donor[donor])
        return sparse.csr_array(
            random.negative_binomial(shape, shape / (shape + mean))[None].astype(np.int32)
        )

    distinct = [gene() for _ in range(min(genes, _DISTINCT_GENES))]
    counts = sparse.vstack([distinct[each % len(distinct)] for each in range(genes)], format="csr").T
    sheet = {"donor": donor.astype(str), "group": np.where(donor % 2, "b", "a"), "depth": depth, "size": size}
    return AnnData(counts, obs=pd.DataFrame(sheet, np.arange(cells).astype(str)))


def _peak() -> str:
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB"


if __name__ == "__main__":
    parts = {"time": time_and_memory, "shuffles": shuffles}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cells", type=int, default=20_000)
    parser.add_argument("--genes", type=int, default=2000)
    parser.add_argument("--donors", type=int, default=20)
    parser.add_argument("--report", type=Path, help="also write a report to this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cz.CountzooWarning)
    parts[arguments.part](arguments)
